// A convolution, as a sum of separable parts: each blurs down the columns, then along the rows.
//
// A kernel of rank one is a single part. Any other has a part for each of its columns, and since
// taps of zero are skipped, that costs little more than the kernel's own taps.
#pragma once

#include <optional>

#include "operators.hpp"
#include "separable.hpp"

namespace torchdr {

template <class T>
class Blur final : public Operator<T> {
   public:
    using In = Block<const T>;

    Blur(const OperatorSpec& spec, const Layout& layout, bool with_gram)
        : columns_(spec.first),
          rows_(spec.second),
          parts_(spec.count),
          is_self_adjoint_(spec.is_self_adjoint),
          once_(passes(spec, layout, 1)) {
        if (with_gram && is_self_adjoint_) {
            twice_.emplace(passes(spec, layout, 2));
            squared_column_.resize(twice_->down().taps);
            squared_row_.resize(twice_->across().taps);
        }
        const Border& down = (twice_ ? *twice_ : once_).down();
        Index rows = down.taps - 1 - down.before;
        // The way round from the first band to the last is longer if the last is short.
        if (std::string_view(spec.boundary) == "circular") {
            rows += layout.bands() * layout.band_rows - layout.height;
        }
        reach_ = ceil_div(rows, layout.band_rows);
    }

    Index reach() const override { return reach_; }

    void forward(const Patch& band, In x, Block<T> room, std::vector<Piece<T>>& pieces) override {
        Patch patch = band;
        patch.rows = std::min(band.rows, once_.down().outputs - band.top);
        patch.columns = once_.across().outputs;
        if (patch.rows > 0)
            pieces.push_back({patch, sum_of_parts(&Separable<T>::forward, patch, x, room)});
    }

    In adjoint(const Patch& band, In y, Block<T> room) override {
        return sum_of_parts(is_self_adjoint_ ? &Separable<T>::forward : &Separable<T>::adjoint,
                            band, y, room);
    }

    // Two self-adjoint blurs are one with a longer kernel.
    In gram(const Patch& band, In x, Block<T> room) override {
        for (Index p = 0; p < band.planes; ++p) {
            convolve_with_itself(columns_.of(band.sample).line(p, 0), squared_column_);
            convolve_with_itself(rows_.of(band.sample).line(p, 0), squared_row_);
            twice_->forward(band, squared_column_.data(), squared_row_.data(), x.from(p, 0, 0),
                            room.from(p, 0, 0), false);
        }
        return room;
    }

   private:
    static Separable<T> passes(const OperatorSpec& spec, const Layout& layout, Index times) {
        return {Border(spec.boundary, layout.height, times * (spec.kernel_height - 1) + 1),
                Border(spec.boundary, layout.width, times * (spec.kernel_width - 1) + 1),
                layout.band_rows};
    }

    static void convolve_with_itself(const T* taps, std::vector<T>& out) {
        const size_t count = (out.size() + 1) / 2;
        for (size_t k = 0; k < count; ++k) {
            double sum = 0;
            for (size_t i = 0; i <= k; ++i) sum += double(taps[i]) * taps[k - i];
            out[k] = out[out.size() - 1 - k] = T(sum);
        }
    }

    template <class Direction>
    In sum_of_parts(Direction direction, const Patch& patch, In x, Block<T> out) {
        const In columns = columns_.of(patch.sample), rows = rows_.of(patch.sample);
        for (Index p = 0; p < patch.planes; ++p) {
            for (Index part = 0; part < parts_; ++part) {
                (once_.*direction)(patch, columns.line(p, part), rows.line(p, part),
                                   x.from(p, 0, 0), out.from(p, 0, 0), part > 0);
            }
        }
        return out;
    }

    Field<const T> columns_, rows_;
    Index parts_, reach_;
    bool is_self_adjoint_;
    Separable<T> once_;
    std::optional<Separable<T>> twice_;
    std::vector<T> squared_column_, squared_row_;
};

}  // namespace torchdr

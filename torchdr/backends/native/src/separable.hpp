// A blur down the columns and then along the rows, for some rows of one plane.
#pragma once

#include <string_view>
#include <vector>

#include "weighted_sum.hpp"

namespace torchdr {

// How one side of the image is extended. Output i reads the extended positions i to i + taps − 1.
struct Border {
    struct Copy {
        Index position, source;
    };

    Border(std::string_view boundary, Index size, Index taps)
        : size(size),
          taps(taps),
          before(boundary == "valid" ? 0 : (taps - 1) / 2),
          outputs(boundary == "valid" ? size - taps + 1 : size),
          skip(boundary == "reflect") {
        const auto copy = [&](Index position) {
            const Index i = position - before;
            Index source = i < 0 ? skip - 1 - i : 2 * size - 1 - skip - i;
            if (boundary == "circular") source = (i + size) % size;
            if (boundary == "replicate") source = i < 0 ? 0 : size - 1;
            if (boundary != "zero") margins.push_back({position, source});
        };
        for (Index position = 0; position < before; ++position) copy(position);
        for (Index position = before + size; position < extended(); ++position) copy(position);
    }

    // The taps by which outputs read an extended position.
    Index first_tap(Index position) const { return std::max<Index>(position - outputs + 1, 0); }
    Index end_tap(Index position) const { return std::min(position + 1, taps); }

    // How many indices in [i, end) the border leaves alone, in both directions, or else 1.
    Index rows_alike(Index i, Index end) const {
        const Index touched = taps - 1 - before + skip;
        return i < touched ? 1 : std::max<Index>(std::min(end, size - touched) - i, 1);
    }

    Index extended() const { return outputs + taps - 1; }

    // The index that an extended position repeats, or −1 for a zero.
    Index source(Index position) const {
        if (position >= before && position < before + size) return position - before;
        return margins.empty() ? -1 : margins[position - (position < before ? 0 : size)].source;
    }

    Index size, taps, before, outputs;
    Index skip;  // 1 if the mirror does not repeat the outermost pixel.
    std::vector<Copy> margins;
};

template <class T>
class Separable {
   public:
    using In = Block<const T>;

    Separable(const Border& down, const Border& across, Index most_rows)
        : down_(down),
          across_(across),
          margin_(round_up(across.taps, kLine)),
          between_(2, most_rows, round_up(across.size, kLine) + 2 * margin_) {
        const Index end = margin_ + across.outputs;
        fill<T>(plane(2 * most_rows, margin_), between_.block, 0);
        fill<T>(plane(2 * most_rows, between_.block.row - end), between_.block.from(0, 0, end), 0);
    }

    const Border& down() const { return down_; }
    const Border& across() const { return across_; }

    void forward(const Patch& rows, const T* column, const T* row, In x, Block<T> out,
                 bool accumulate) {
        const Block<T> between = between_.block.from(0, 0, margin_);
        blur_down(rows.top, rows.rows, column, x, between);
        blur_across(rows.rows, row, between, out, accumulate);
    }

    void adjoint(const Patch& rows, const T* column, const T* row, In y, Block<T> out,
                 bool accumulate) {
        const Block<T> between = between_.block.from(1, 0, margin_);
        adjoint_down(rows.top, rows.rows, column, y, between);
        adjoint_across(rows.rows, row, between, out, accumulate);
    }

   private:
    static constexpr Index kLine = Scratch<T>::kLine;

    static Patch plane(Index rows, Index columns) { return {0, 1, 0, rows, 0, columns}; }

    // Away from the border, all rows have the same list of taps, and go together.
    void blur_down(Index top, Index rows, const T* column, In x, Block<T> out) const {
        for (Index r = top, count; r < top + rows; r += count) {
            count = down_.rows_alike(r, top + rows);
            WeightedSum<T> sum(plane(count, across_.size), out.from(0, r - top, 0));
            for (Index k = 0; k < down_.taps; ++k) {
                const Index source = down_.source(r + k);
                if (source >= 0) sum.add(column[k], x.from(0, source, 0));
            }
            sum.finish();
        }
    }

    void blur_across(Index rows, const T* row, Block<T> x, Block<T> out, bool accumulate) const {
        for (const auto [position, source] : across_.margins) {
            for (Index r = 0; r < rows; ++r)
                x.line(0, r)[position - across_.before] = x.line(0, r)[source];
        }
        WeightedSum<T> sum(plane(rows, across_.outputs), out);
        sum.add(accumulate, out);
        for (Index k = 0; k < across_.taps; ++k) sum.add(row[k], x.from(0, 0, k - across_.before));
        sum.finish();
    }

    void adjoint_down(Index top, Index rows, const T* column, In y, Block<T> out) const {
        for (Index r = top, count; r < top + rows; r += count) {
            count = down_.rows_alike(r, top + rows);
            WeightedSum<T> sum(plane(count, across_.outputs), out.from(0, r - top, 0));
            const auto add_readers_of = [&](Index position) {
                for (Index k = down_.first_tap(position); k < down_.end_tap(position); ++k) {
                    sum.add(column[k], y.from(0, position - k, 0));
                }
            };
            add_readers_of(r + down_.before);
            for (const auto [position, source] : down_.margins) {
                if (source == r) add_readers_of(position);
            }
            sum.finish();
        }
    }

    // `y` has zeros on both sides.
    void adjoint_across(Index rows, const T* row, In y, Block<T> out, bool accumulate) const {
        WeightedSum<T> sum(plane(rows, across_.size), out);
        sum.add(accumulate, out);
        for (Index k = 0; k < across_.taps; ++k) sum.add(row[k], y.from(0, 0, across_.before - k));
        sum.finish();
        for (const auto [position, source] : across_.margins) {
            for (Index k = across_.first_tap(position); k < across_.end_tap(position); ++k) {
                for (Index r = 0; r < rows; ++r)
                    out.line(0, r)[source] += row[k] * y.line(0, r)[position - k];
            }
        }
    }

    Border down_, across_;
    Index margin_;
    Scratch<T> between_;  // For each direction, the rows after the first pass, with margins.
};

}  // namespace torchdr

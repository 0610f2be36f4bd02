// Forward differences over the last one, two or three dimensions, zero at the far border.
//
// A loop runs over many rows as if they were one, and the first and last columns are mended after.
#pragma once

#include "operators.hpp"

namespace torchdr {

template <class T>
class Gradient final : public Operator<T> {
   public:
    using In = Block<const T>;

    Gradient(const OperatorSpec& spec, const Layout& layout)
        : dims_(spec.count), layout_(layout), zeros_(layout.band_rows * layout.width) {}

    Index reach() const override { return dims_ > 1; }

    void forward(const Patch& band, In x, Block<T> room, std::vector<Piece<T>>& pieces) override {
        const auto minus = [](T& out, T next, T here) { out = next - here; };
        for_each_run(band, [&](const Run& run) {
            const T* here = x.line(run.plane, run.top);
            const auto out = [&](Index dim) {
                return direction(room, dim).line(run.plane, run.top - band.top);
            };
            along(run.length - !run.below, minus, out(-1), here + 1, here);
            for (Index i = band.columns; i <= run.length; i += band.columns) out(-1)[i - 1] = 0;
            if (dims_ > 1) along(run.length, minus, out(-2), here + run.below * x.row, here);
            if (dims_ > 2) along(run.length, minus, out(-3), here + run.behind * x.plane, here);
        });
        Patch all_directions = band;
        all_directions.planes *= dims_;
        pieces.push_back({all_directions, room});
    }

    In adjoint(const Patch& band, In y, Block<T> room) override {
        const Index last = band.columns - 1;
        const auto f = [](T& out, T above, T down, T left, T across) {
            out = (above - down) + (left - across);
        };
        for_each_run(band, [&](const Run& run) {
            const T *zeros = zeros_.data(), *across = direction(y, -1).line(run.plane, run.top);
            const T* above = run.above ? direction(y, -2).line(run.plane, run.top - 1) : zeros;
            const T* down = run.below ? direction(y, -2).line(run.plane, run.top) : zeros;
            T* out = room.line(run.plane, run.top - band.top);
            const Index s = !run.above;
            along(run.length - s, f, out + s, above + s, down + s, across + s - 1, across + s);
            for (Index i = 0, j = last; j < run.length; i = j + 1, j = i + last) {
                f(out[i], above[i], down[i], 0, last > 0 ? across[i] : 0);
                if (last > 0) f(out[j], above[j], down[j], across[j - 1], 0);
            }
            if (dims_ < 3) return;
            along(
                run.length, [](T& out, T front, T here) { out += front - here; }, out,
                run.front ? y.line(run.plane - 1, run.top) : zeros,
                run.behind ? y.line(run.plane, run.top) : zeros);
        });
        return room;
    }

    // Minus the Laplacian. A neighbour that is missing counts as the pixel itself.
    In gram(const Patch& band, In x, Block<T> room) override {
        const Index last = band.columns - 1;
        const auto curve = [](T before, T x, T after) { return (x - before) + (x - after); };
        const auto f = [=](T& out, T x, T above, T below, T left, T right) {
            out = curve(above, x, below) + curve(left, x, right);
        };
        for_each_run(band, [&](const Run& run) {
            const T* here = x.line(run.plane, run.top);
            const T *above = here - run.above * x.row, *below = here + run.below * x.row;
            T* out = room.line(run.plane, run.top - band.top);
            const Index s = !run.above, count = run.length - s - !run.below;
            along(count, f, out + s, here + s, above + s, below + s, here + s - 1, here + s + 1);
            for (Index i = 0, j = last; j < run.length; i = j + 1, j = i + last) {
                f(out[i], here[i], above[i], below[i], here[i], here[i + (last > 0)]);
                if (last > 0) f(out[j], here[j], above[j], below[j], here[j - 1], here[j]);
            }
            if (dims_ < 3) return;
            along(
                run.length, [=](T& out, T front, T x, T behind) { out += curve(front, x, behind); },
                out, here - run.front * x.plane, here, here + run.behind * x.plane);
        });
        return room;
    }

   private:
    // Rows of one plane that all have the same neighbours, in the dimensions that are differenced.
    struct Run {
        Index plane, top, length;
        bool above, below, front, behind;
    };

    template <class Visit>
    void for_each_run(const Patch& band, Visit visit) const {
        const Index end = band.top + band.rows, last = layout_.height - 1;
        for (Index p = 0; p < band.planes; ++p) {
            const Index z = dims_ > 2 ? p % layout_.depth : 0;
            for (Index top = band.top, rows; top < end; top += rows) {
                rows = top == 0 || top == last ? 1 : std::min(end, last) - top;
                visit(Run{p, top, rows * band.columns, dims_ > 1 && top > 0,
                          dims_ > 1 && top < last, z > 0, dims_ > 2 && z + 1 < layout_.depth});
            }
        }
    }

    // The differences along dimension −1, −2 or −3.
    template <class U>
    Block<U> direction(Block<U> block, Index dim) const {
        return block.from((dims_ + dim) * layout_.planes, 0, 0);
    }

    Index dims_;
    Layout layout_;
    std::vector<T> zeros_;
};

}  // namespace torchdr

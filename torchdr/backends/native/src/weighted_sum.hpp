// Σ weight·block, over a list that is only known at run time.
#pragma once

#include <array>
#include <utility>

#include "arrays.hpp"

namespace torchdr {

// A weighted sum of four blocks, which a loop works out as it reads it.
template <class T>
struct LazySum {
    struct Line {
        std::array<T, 4> w;
        const T *a, *b, *c, *d;

        T operator[](Index i) const {
            return w[0] * a[i] + w[1] * b[i] + w[2] * c[i] + w[3] * d[i];
        }
    };

    std::array<T, 4> weights;
    Block<const T> a, b, c, d;

    bool has_rows_of(Index n) const { return a.row == n && b.row == n && c.row == n && d.row == n; }
    Line line(Index p, Index r) const {
        return {weights, a.line(p, r), b.line(p, r), c.line(p, r), d.line(p, r)};
    }
};

// Set it up, add the blocks, and finish it. Each pass over the patch takes up to ten blocks.
template <class T>
class WeightedSum {
   public:
    WeightedSum(const Patch& patch, Block<T> out) : patch_(patch), out_(out) {}

    void add(T weight, Block<const T> block) {
        if (weight == 0) return;
        if (count_ == kMost) collapse();
        weights_[count_] = weight;
        blocks_[count_++] = block;
    }

    void finish() const { pass<kMost>(); }

    // In place of `finish`. A short list then needs no pass of its own.
    LazySum<T> lazy() {
        if (count_ == 0 || count_ > 4) collapse();
        const auto weight = [&](size_t k) { return k < count_ ? weights_[k] : T(0); };
        const auto block = [&](size_t k) { return blocks_[k < count_ ? k : 0]; };
        return {
            {weight(0), weight(1), weight(2), weight(3)}, block(0), block(1), block(2), block(3)};
    }

   private:
    void collapse() {
        finish();
        count_ = 0;
        add(1, out_);
    }

    // So many weights and addresses fit in the registers.
    static constexpr size_t kMost = 10;

    template <size_t kCount>
    void pass() const {
        if (count_ == kCount) return pass(std::make_index_sequence<kCount>());
        if constexpr (kCount > 0) pass<kCount - 1>();
    }

    template <size_t... k>
    void pass(std::index_sequence<k...>) const {
        const auto f = [weights = weights_](T& out, auto... values) {
            out = (-T(0) + ... + (weights[k] * values));
        };
        each(patch_, f, out_, blocks_[k]...);
    }

    Patch patch_;
    Block<T> out_;
    std::array<T, kMost> weights_{};
    std::array<Block<const T>, kMost> blocks_;
    size_t count_ = 0;
};

}  // namespace torchdr

// What a linear operator does on a band of x, and the operators that need no neighbours.
#pragma once

#include <stdexcept>
#include <vector>

#include "arrays.hpp"

namespace torchdr {

// The size of one sample of x, and of the bands that it is cut into.
struct Layout {
    Index planes, depth, height, width, band_rows;

    Index bands() const { return ceil_div(height, band_rows); }
    Patch band(Index sample, Index index) const {
        const Index top = index * band_rows;
        return {sample, planes, top, std::min(band_rows, height - top), 0, width};
    }
};

// A part of Lx.
template <class T>
struct Piece {
    Patch patch;
    Block<const T> values;
};

// An input is a whole sample. `room` has a band's rows. It may be used for the result.
// Neither has gaps between its rows.
template <class T>
class Operator {
   public:
    using In = Block<const T>;

    virtual ~Operator() = default;

    // How many bands before and after its own a call may read.
    virtual Index reach() const { return 0; }

    // Appends this band's share of Lx, which is valid until the next call.
    virtual void forward(const Patch& band, In x, Block<T> room, std::vector<Piece<T>>& pieces) = 0;

    // L*y, in the band.
    virtual In adjoint(const Patch& band, In y, Block<T> room) = 0;

    // L*Lx, in the band. It is not called for a term that keeps the whole of Lx.
    virtual In gram(const Patch&, In, Block<T>) { throw std::logic_error("no room for Lx"); }
};

template <class T>
class Orthogonal : public Operator<T> {
   public:
    Block<const T> gram(const Patch& band, Block<const T> x, Block<T>) override {
        return x.from(0, band.top, 0);
    }
};

template <class T>
class Identity final : public Orthogonal<T> {
   public:
    using In = Block<const T>;

    void forward(const Patch& band, In x, Block<T>, std::vector<Piece<T>>& pieces) override {
        pieces.push_back({band, x.from(0, band.top, 0)});
    }

    In adjoint(const Patch& band, In y, Block<T>) override { return y.from(0, band.top, 0); }
};

template <class T>
class Diagonal final : public Operator<T> {
   public:
    using In = Block<const T>;

    explicit Diagonal(const OperatorSpec& spec) : weights_(spec.first) {}

    void forward(const Patch& band, In x, Block<T> room, std::vector<Piece<T>>& pieces) override {
        pieces.push_back({band, adjoint(band, x, room)});
    }

    In adjoint(const Patch& band, In y, Block<T> room) override {
        const auto f = [](T& out, T y, T weight) { out = weight * y; };
        each(band, f, room, y.from(0, band.top, 0), weights_.at(band));
        return room;
    }

    In gram(const Patch& band, In x, Block<T> room) override {
        const auto f = [](T& out, T x, T weight) { out = weight * weight * x; };
        each(band, f, room, x.from(0, band.top, 0), weights_.at(band));
        return room;
    }

   private:
    Field<const T> weights_;
};

}  // namespace torchdr

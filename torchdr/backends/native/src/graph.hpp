// The work between the FFTs of Douglas-Rachford on the graph of a blur and a gradient.
// torchdr/problem/graph.py is the definition. The state is (z, g, u), near (Kx, a∇x, cx).
#pragma once

#include <cmath>
#include <cstring>
#include <limits>

#include "arrays.hpp"

namespace torchdr {

// Two real images travel through one FFT, as the parts of a complex one.
template <class T>
class Graph {
   public:
    Graph(const GraphSpec& spec, Index sample)
        : spec_(spec),
          sample_(sample),
          height_(spec.height),
          rows_(spec.depth * spec.height),
          width_(spec.width),
          n_(static_cast<const Numbers*>(spec.numbers)[sample]) {}

    // Whether `pack` reads only this row and the `updated` ones just before it.
    bool may_pack(Index row, Index updated) const {
        return row % height_ > 0 && std::min(row, updated) >= (is_volume() ? height_ : 1);
    }

    // Writes z + i(a∇*g + cu), whose spectrum holds both parts of the normal equations.
    void pack(Index row) const {
        const T a_down = gain(spec_.down_gain), a_across = gain(spec_.across_gain);
        const T a_deep = gain(spec_.deep_gain), c = n_.image_gain;
        for (Index channel = 0; channel < spec_.channels; ++channel) {
            const T *z = state(kBlurred, channel, row), *u = state(kImage, channel, row);
            const T *down = state(kDown, channel, row), *across = state(kAcross, channel, row);
            const T* above = state(kDown, channel, in_slice(row, -1));
            T* out = output_row(channel, row);
            const auto write = [=](Index j, Index left) {
                out[2 * j] = z[j];
                out[2 * j + 1] = a_down * (above[j] - down[j]) +
                                 a_across * (across[left] - across[j]) + c * u[j];
            };
            write(0, width_ - 1);
#pragma omp simd
            for (Index j = 1; j < width_; ++j) write(j, j - 1);
            if (!is_volume()) continue;
            const T* deep = state(kDeep, channel, row);
            const T* in_front = state(kDeep, channel, (row + rows_ - height_) % rows_);
#pragma omp simd
            for (Index j = 0; j < width_; ++j) out[2 * j + 1] += a_deep * (in_front[j] - deep[j]);
        }
    }

    // From the spectrum of what `pack` wrote, to that of Kx + ix. A row fills the left half of
    // itself, and the right half of the row at the opposite frequency. That half runs backwards,
    // so it passes through `mirror`, which is room for one complex row.
    void solve(Index row, T* mirror) const {
        const Index down = row % height_, half = width_ / 2;
        const Index opposite = (rows_ - (row - down)) % rows_ + (height_ - down) % height_;
        const T* waves = static_cast<const T*>(spec_.laplacian) + row * (half + 1);
        const T a2 = n_.gradient_gain * n_.gradient_gain, c2 = n_.image_gain * n_.image_gain;
        const T scale = T(0.5) / T(rows_ * width_);
        for (Index channel = 0; channel < spec_.channels; ++channel) {
            const T* k = Field<const T>(spec_.spectrum).of(sample_).line(channel, row);
            const T* in = input_row(channel, row);
            const T* in_opposite = input_row(channel, opposite);
            T* out = output_row(channel, row);
            T* out_opposite = output_row(channel, opposite);
            std::copy_n(in_opposite, 2, mirror);
            copy_reversed(in_opposite + 2 * half, half, mirror + 2);
#pragma omp simd
            for (Index j = 0; j <= half; ++j) {
                const T p = in[2 * j], q = in[2 * j + 1], r = mirror[2 * j], s = mirror[2 * j + 1];
                const T kr = k[2 * j], ki = k[2 * j + 1];
                const T gain = scale / (kr * kr + ki * ki + a2 * waves[j] + c2);
                const T xr = gain * (kr * (p + r) + ki * (q - s) + (q + s));
                const T xi = gain * (kr * (q - s) - ki * (p + r) + (r - p));
                const T zr = kr * xr - ki * xi, zi = kr * xi + ki * xr;
                out[2 * j] = zr - xi;
                out[2 * j + 1] = zi + xr;
                mirror[2 * j] = zr + xi;
                mirror[2 * j + 1] = xr - zi;
            }
            copy_reversed(mirror + 2, half - 1, out_opposite + 2 * (half + 1));
        }
    }

    // Reads the graph's point p as Kx + ix, and adds λ(prox(2p − state) − p) to the state.
    // `shares` is room for one row.
    void update(Index row, T* shares) const {
        std::fill_n(shares, width_, std::numeric_limits<T>::min());
        for_each_gradient(row, [=](Index j, T& g, T p) { shares[j] += (2 * p - g) * (2 * p - g); });
        const T threshold = n_.step * n_.weight / n_.gradient_gain;
        const T relaxation = T(spec_.relaxation);
        along(width_, [=](T& s) { s = std::max(1 - threshold / std::sqrt(s), T(0)); }, shares);
        for_each_gradient(
            row, [=](Index j, T& g, T p) { g += relaxation * (shares[j] * (2 * p - g) - p); });

        // How far the prox of the fit moves y, for an observation b.
        if (spec_.counts_photons)
            update_pixels(row, [](T y, T b, T reach) {
                const T p = y - reach, product = reach * b, tiny = std::numeric_limits<T>::min();
                const T larger = (std::abs(p) + std::sqrt(std::max(p * p + 4 * product, tiny))) / 2;
                return (p > 0 ? larger : product / larger) - y;
            });
        else
            update_pixels(row, [](T y, T b, T reach) { return reach / (1 + reach) * (b - y); });
    }

   private:
    // An image has no kDeep, and its later parts come one place earlier.
    enum Part { kBlurred, kDeep, kDown, kAcross, kImage };
    struct Numbers {
        T step, gradient_gain, image_gain, weight, lower, upper;
    };

    bool is_volume() const { return spec_.dims == 3; }
    T gain(double along) const { return n_.gradient_gain * T(along); }

    // The row so many further down in the same slice, which wraps round.
    Index in_slice(Index row, Index further) const {
        return row - row % height_ + (row + height_ + further) % height_;
    }

    template <class F>
    TORCHDR_INLINE void update_pixels(Index row, F move) const {
        const T c = n_.image_gain, lower = c * n_.lower, upper = c * n_.upper;
        const T step = n_.step, relaxation = T(spec_.relaxation);
        for (Index channel = 0; channel < spec_.channels; ++channel) {
            const T* in = input_row(channel, row);
            const T* b = Field<const T>(spec_.observed).of(sample_).line(channel, row);
            const T* trust = Field<const T>(spec_.trust).of(sample_).line(channel, row);
            const auto* clipped =
                Field<const uint8_t>(spec_.clipped).of(sample_).line(channel, row);
            T *z = state(kBlurred, channel, row), *u = state(kImage, channel, row);
            const Index width = width_;
#pragma omp simd
            for (Index j = 0; j < width; ++j) {
                const T blurred = in[2 * j], image = c * in[2 * j + 1];
                const T moved = move(2 * blurred - z[j], b[j], step * trust[j]);
                const T counted = (clipped[j] != 0) & (moved < 0) ? 0 : moved;
                z[j] += relaxation * (blurred - z[j] + counted);
                u[j] += relaxation * (std::min(std::max(2 * image - u[j], lower), upper) - image);
            }
        }
    }

    static void copy_reversed(const T* from, Index count, T* to) {
#pragma omp simd
        for (Index j = 0; j < count; ++j)
            std::memcpy(to + 2 * j, from + 2 * (count - 1 - j), 2 * sizeof(T));
    }

    // Calls f(column, the state's gradient, a∇x) for each channel and direction.
    template <class F>
    TORCHDR_INLINE void for_each_gradient(Index row, F f) const {
        const T a_down = gain(spec_.down_gain), a_across = gain(spec_.across_gain);
        const T a_deep = gain(spec_.deep_gain);
        const Index last = width_ - 1;
        for (Index channel = 0; channel < spec_.channels; ++channel) {
            const T* x = input_row(channel, row) + 1;
            const T* below = input_row(channel, in_slice(row, 1)) + 1;
            T *down = state(kDown, channel, row), *across = state(kAcross, channel, row);
            const auto call = [=](Index j, Index right) {
                f(j, down[j], a_down * (below[2 * j] - x[2 * j]));
                f(j, across[j], a_across * (x[2 * right] - x[2 * j]));
            };
#pragma omp simd
            for (Index j = 0; j < last; ++j) call(j, j + 1);
            call(last, 0);
            if (!is_volume()) continue;
            const T* behind = input_row(channel, (row + height_) % rows_) + 1;
            T* deep = state(kDeep, channel, row);
#pragma omp simd
            for (Index j = 0; j <= last; ++j) f(j, deep[j], a_deep * (behind[2 * j] - x[2 * j]));
        }
    }

    T* state(Part part, Index channel, Index row) const {
        const Index place = part == kBlurred || is_volume() ? part : part - 1;
        const Index plane = (sample_ * (2 + spec_.dims) + place) * spec_.channels + channel;
        return static_cast<T*>(spec_.state) + (plane * rows_ + row) * width_;
    }

    const T* input_row(Index channel, Index row) const {
        const void* image = spec_.inputs[sample_ * spec_.channels + channel];
        return static_cast<const T*>(image) + 2 * row * width_;
    }

    T* output_row(Index channel, Index row) const {
        const Index plane = sample_ * spec_.channels + channel;
        return static_cast<T*>(spec_.output) + 2 * (plane * rows_ + row) * width_;
    }

    const GraphSpec& spec_;
    const Index sample_, height_, rows_, width_;
    const Numbers n_;
};

}  // namespace torchdr

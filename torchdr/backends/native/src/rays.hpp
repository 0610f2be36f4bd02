// Integrals along rays, and their adjoint. operators/scanners/rays.py defines them.
#pragma once

#include <vector>

#include "arrays.hpp"

namespace torchdr {

// One thread's copy of a few rows of an image, or of a few columns, which stays in the cache while
// every ray crosses it. Each pixel is paired with the next, so that one access reaches both.
template <class T>
class Strip {
   public:
    static constexpr Index kLines = 32;

    explicit Strip(const RaySpec& spec)
        : spec_(spec), cells_(kLines * (std::max(spec.height, spec.width) + 2)) {}

    static Index count(const RaySpec& spec, bool of_columns) {
        return ceil_div(of_columns ? spec.width : spec.height, kLines);
    }

    void choose(Index plane, bool of_columns, Index strip) {
        const Index all = of_columns ? spec_.width : spec_.height, first = strip * kLines;
        of_columns_ = of_columns;
        lines_ = std::min(kLines, all - first);
        length_ = of_columns ? spec_.height : spec_.width;
        from_middle_ = T(first) - T(all - 1) / 2;
        line_stride_ = of_columns ? 1 : spec_.width;
        pixel_stride_ = of_columns ? spec_.width : 1;
        image_ = static_cast<T*>(spec_.image) + plane * spec_.height * spec_.width +
                 first * line_stride_;
        sums_ = static_cast<T*>(spec_.sums) + plane * spec_.rays;
        std::fill(cells_.begin(), cells_.end(), Pair{});
    }

    // Adds this strip's part to the sums of some rays.
    void project(Index first_ray, Index last_ray) {
        for_pixels([](T& pixel, Pair* cell) { cell[-1].next = cell[0].own = pixel; });
        const Pair* cells = cells_.data();
        for_rays(first_ray, last_ray, [&](T& sum, T length, const int32_t* at, const T* shares) {
            Pair read[kLines];
            for (Index k = 0; k < kLines; ++k) read[k] = cells[at[k]];
            T total = 0;
#pragma omp simd reduction(+ : total)
            for (Index k = 0; k < kLines; ++k)
                total += read[k].own + shares[k] * (read[k].next - read[k].own);
            sum += length * total;
        });
    }

    // Adds what all rays leave in this strip to the image.
    void spread() {
        Pair* cells = cells_.data();
        for_rays(0, spec_.rays, [&](T& sum, T length, const int32_t* at, const T* shares) {
            const T whole = length * sum;
            Pair parts[kLines];
#pragma omp simd
            for (Index k = 0; k < kLines; ++k) {
                parts[k].own = whole - shares[k] * whole;
                parts[k].next = shares[k] * whole;
            }
            for (Index k = 0; k < kLines; ++k) {
                const Pair old = cells[at[k]];
                cells[at[k]] = {old.own + parts[k].own, old.next + parts[k].next};
            }
        });
        for_pixels([](T& pixel, Pair* cell) { pixel += cell[-1].next + cell[0].own; });
    }

   private:
    struct alignas(2 * sizeof(T)) Pair {
        T own, next;
    };

    template <class Use>
    void for_pixels(Use use) {
        for (Index k = 0; k < lines_; ++k) {
            Pair* line = &cells_[k * (length_ + 2) + 1];
            for (Index i = 0; i < length_; ++i)
                use(image_[k * line_stride_ + i * pixel_stride_], line + i);
        }
    }

    // Calls use(sum, length of a step, cell in each line, share of the next pixel there).
    template <class Use>
    TORCHDR_INLINE void for_rays(Index first, Index last, Use use) {
        const T* starts = static_cast<const T*>(spec_.table);
        const T *slopes = starts + spec_.rays, *lengths = slopes + spec_.rays;
        const T* are_level = lengths + spec_.rays;
        const T end = T(length_ + 1), from_middle = from_middle_;
        const int32_t stride = int32_t(length_ + 2);
        for (Index ray = first; ray < last; ++ray) {
            if ((are_level[ray] != 0) != of_columns_) continue;
            const T slope = slopes[ray], entry = starts[ray] + 1 + slope * from_middle;
            const T exit = entry + slope * T(kLines - 1);
            if ((entry <= 0 && exit <= 0) || (entry >= end && exit >= end)) continue;
            int32_t at[kLines];
            T shares[kLines];
#pragma omp simd
            for (int32_t k = 0; k < int32_t(kLines); ++k) {
                T place = entry + slope * T(k);
                place = place > 0 ? place : 0;  // A NaN must not become an index either.
                place = place < end ? place : end;
                const int32_t cell = int32_t(place);
                shares[k] = place - T(cell);
                at[k] = cell + k * stride;
            }
            use(sums_[ray], lengths[ray], at, shares);
        }
    }

    const RaySpec& spec_;
    std::vector<Pair> cells_;
    T *image_ = nullptr, *sums_ = nullptr, from_middle_ = 0;
    Index lines_ = 0, length_ = 0, line_stride_ = 0, pixel_stride_ = 0;
    bool of_columns_ = false;
};

}  // namespace torchdr

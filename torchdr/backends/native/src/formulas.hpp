// The proxes of sums over elements, and their derivatives. They are those of torchdr/functions/.
#pragma once

#include <cmath>
#include <limits>

namespace torchdr {

// A prox's derivatives, by its argument, its step and its two constants.
template <class T>
struct Slopes {
    T x, step, first, second;
};

// Which bound a clamp gives: −1, 1, or 0 for neither. At a tie it is the bound.
template <class T>
T side(T x, T lower, T upper) {
    return x <= lower ? T(-1) : x >= upper ? T(1) : T(0);
}

// Unlike fmin and fmax, these let a NaN in x through.
template <class T>
T at_least(T x, T lower) {
    return x < lower ? lower : x;
}

template <class T>
T clamp(T x, T lower, T upper) {
    x = at_least(x, lower);
    return x > upper ? upper : x;
}

// Sums over elements. Each has two constants, and may ignore them.
template <class T>
struct Zero {
    static T prox(T x, T, T, T) { return x; }
    static T prox_conjugate(T, T, T, T) { return 0; }
    static Slopes<T> slopes(T, T, T, T) { return {1, 0, 0, 0}; }
    static Slopes<T> conjugate_slopes(T, T, T, T) { return {0, 0, 0, 0}; }
};

template <class T>
struct Box {
    static T prox(T x, T, T lower, T upper) { return clamp(x, lower, upper); }
    static T prox_conjugate(T x, T step, T lower, T upper) {
        return x - clamp(x, step * lower, step * upper);
    }
    static Slopes<T> slopes(T x, T, T lower, T upper) {
        const T s = side(x, lower, upper);
        return {1 - s * s, 0, s < 0 ? T(1) : 0, s > 0 ? T(1) : 0};
    }
    static Slopes<T> conjugate_slopes(T x, T step, T lower, T upper) {
        const T s = side(x, step * lower, step * upper);
        return {s * s, s < 0 ? -lower : s > 0 ? -upper : 0, s < 0 ? -step : 0, s > 0 ? -step : 0};
    }
};

template <class T>
struct L1 {
    static T prox(T x, T step, T weight, T) { return x - clamp(x, -step * weight, step * weight); }
    static T prox_conjugate(T x, T, T weight, T) { return clamp(x, -weight, weight); }
    static Slopes<T> slopes(T x, T step, T weight, T) {
        const T s = side(x, -step * weight, step * weight);
        return {s * s, -s * weight, -s * step, 0};
    }
    static Slopes<T> conjugate_slopes(T x, T, T weight, T) {
        const T s = side(x, -weight, weight);
        return {1 - s * s, 0, s, 0};
    }
};

template <class T>
struct SquaredL2 {
    static T prox(T x, T step, T weight, T) { return x / (1 + step * weight); }
    static T prox_conjugate(T x, T step, T weight, T) { return x * (weight / (weight + step)); }
    static Slopes<T> slopes(T x, T step, T weight, T) {
        const T d = 1 / (1 + step * weight);
        return {d, -x * d * d * weight, -x * d * d * step, 0};
    }
    static Slopes<T> conjugate_slopes(T x, T step, T weight, T) {
        const T d = 1 / (weight + step);
        return {weight * d, -x * d * d * weight, x * d * d * step, 0};
    }
};

template <class T>
struct Huber {
    static T prox(T x, T step, T weight, T delta) {
        return x - step * weight * clamp<T>(x / (delta + step * weight), -1, 1);
    }
    static T prox_conjugate(T x, T step, T weight, T delta) {
        return weight * clamp<T>(x / (weight + step * delta), -1, 1);
    }
    static Slopes<T> slopes(T x, T step, T weight, T delta) {
        const T width = delta + step * weight, y = x / width;
        const T k = std::abs(y) < 1 ? step * weight / width : 0;
        const T by_strength = k * y - clamp<T>(y, -1, 1);
        return {1 - k, by_strength * weight, by_strength * step, k * y};
    }
    static Slopes<T> conjugate_slopes(T x, T step, T weight, T delta) {
        const T width = weight + step * delta, y = x / width;
        const T k = std::abs(y) < 1 ? weight / width : 0;
        return {k, -k * y * delta, clamp<T>(y, -1, 1) - k * y, -k * y * step};
    }
};

template <class T>
struct KullbackLeibler {
    static T prox(T x, T step, T weight, T observed) {
        return positive_root(x - step * weight, step * weight * observed);
    }
    static T prox_conjugate(T x, T step, T weight, T observed) {
        return weight - positive_root(weight - x, step * weight * observed);
    }
    static Slopes<T> slopes(T x, T step, T weight, T observed) {
        const T a = x - step * weight, c = step * weight * observed;
        const T by_c = root_by_c(a, c), by_a = positive_root(a, c) * by_c;
        const T by_strength = by_c * observed - by_a;
        return {by_a, by_strength * weight, by_strength * step, by_c * step * weight};
    }
    static Slopes<T> conjugate_slopes(T x, T step, T weight, T observed) {
        const T a = weight - x, c = step * weight * observed;
        const T by_c = root_by_c(a, c), by_a = positive_root(a, c) * by_c;
        return {by_a, -by_c * weight * observed, 1 - by_a - by_c * step * observed,
                -by_c * step * weight};
    }

    // The root p ≥ 0 of p² − a·p − c, without cancellation.
    static T positive_root(T a, T c) { return a > 0 ? larger_root(a, c) : c / larger_root(a, c); }
    static T root_by_c(T a, T c) { return 1 / (larger_root(a, c) + c / larger_root(a, c)); }
    static T larger_root(T a, T c) {
        return (std::abs(a) + std::sqrt(at_least(a * a + 4 * c, std::numeric_limits<T>::min()))) /
               2;
    }
};

}  // namespace torchdr

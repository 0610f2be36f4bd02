// Proxes on a patch. The formulas are those of torchdr/functions/.
#pragma once

#include <stdexcept>
#include <string_view>

#include "arrays.hpp"
#include "formulas.hpp"
#include "weighted_sum.hpp"

namespace torchdr {

// The argument of a dual prox, v + σ(gain·image − offset), and the relaxation that follows it.
template <class T>
struct DualUpdate {
    T sigma, gain, relaxation;

    T argument(T v, T image, T offset) const { return v + sigma * (gain * image - offset); }
    T relaxed(T v, T result) const { return v + relaxation * (result - v); }
};

// The argument of f's prox, x − τ(ΣL*v − z), and the extrapolation that follows the prox.
template <class T>
struct PrimalUpdate {
    T tau, relaxation;
    Block<T> x, x_bar;
    Block<const T> u, stored_sum;  // DR1's, and null for DR2.
    LazySum<T> sum;

    // Takes p₁ = prox(argument, the elements of `blocks`...).
    template <class Prox, class Linear, class... Blocks>
    void run(const Patch& patch, Prox prox, Linear z, Blocks... blocks) const {
        const auto p1 = [=, tau = tau](T x, T sum, T z, auto... rest) {
            return prox(x - tau * (sum - z), rest...);
        };
        u.data ? dr1(patch, p1, stored_sum, z, blocks...) : dr2(patch, p1, sum, z, blocks...);
    }

    void write_argument(const Patch& patch, Block<const T> z, Block<T> out) const {
        const auto f = [tau = tau](T& out, T x, T sum, T z) { out = x - tau * (sum - z); };
        u.data ? each(patch, f, out, x, stored_sum, z) : each(patch, f, out, x, sum, z);
    }

    void extrapolate(const Patch& patch, Block<const T> p1) const {
        const auto given = [](T, T p1) { return p1; };
        u.data ? dr1(patch, given, p1) : dr2(patch, given, p1);
    }

    template <class P1, class... Blocks>
    void dr1(const Patch& patch, P1 p1, Blocks... blocks) const {
        const auto f = [=](T& x_bar, T x, T u, auto... rest) { x_bar = p1(x, rest...) + u; };
        each(patch, f, x_bar, x, u, blocks...);
    }

    template <class P1, class... Blocks>
    void dr2(const Patch& patch, P1 p1, Blocks... blocks) const {
        const auto f = [=, relaxation = relaxation](T& x_bar, T& x, auto... rest) {
            const T old = x, p = p1(old, rest...);
            x_bar = p + (p - old);
            x = old + relaxation * (p - old);
        };
        each(patch, f, x_bar, x, blocks...);
    }
};

// The gradient of a prox's result, which becomes that of its argument. Those of the constants are
// added to, unless they are null. The steps' gradients need the prox itself, so it is written to
// `result`, and the step's gradient is summed, unless that is null.
template <class T>
struct Pull {
    Block<T> gradient, first, second, result;
};

template <class T>
class Function {
   public:
    using In = Block<const T>;

    virtual ~Function() = default;
    virtual void prox(const Patch&, In x, T step, Block<T> out) = 0;
    virtual void prox_conjugate(const Patch&, In x, T step, Block<T> out) = 0;

    // The reverses of those. They return the gradient of the step, if it is wanted.
    virtual double pull(const Patch&, In x, T step, const Pull<T>&) = 0;
    virtual double pull_conjugate(const Patch&, In x, T step, const Pull<T>&) = 0;

    // The argument, the prox and what follows, in one pass. False if the function has no such pass.
    virtual bool update_primal(const Patch&, const PrimalUpdate<T>&, const Field<const T>&,
                               const Field<const T>&) {
        return false;
    }
    virtual bool update_dual(const Patch&, const DualUpdate<T>&, Block<T> v, In image,
                             const Field<const T>& offset) = 0;

    // As `update_dual`, for the 2-D gradient of x, with no offset, in rows that have one below
    // them.
    virtual bool update_dual_of_gradient(const Patch&, const DualUpdate<T>&, Block<T>, In) {
        return false;
    }
};

template <class T, class Formula>
class Elementwise final : public Function<T> {
   public:
    using In = Block<const T>;

    explicit Elementwise(const FunctionSpec& spec) : first_(spec.first), second_(spec.second) {}

    void prox(const Patch& patch, In x, T step, Block<T> out) override {
        const auto f = [=](T& p, T x, T a, T b) { p = Formula::prox(x, step, a, b); };
        with_constants(
            patch, [&](auto a, auto b) { each(patch, f, out, x, a, b); }, first_, second_);
    }

    void prox_conjugate(const Patch& patch, In x, T step, Block<T> out) override {
        const auto f = [=](T& p, T x, T a, T b) { p = Formula::prox_conjugate(x, step, a, b); };
        with_constants(
            patch, [&](auto a, auto b) { each(patch, f, out, x, a, b); }, first_, second_);
    }

    double pull(const Patch& patch, In x, T step, const Pull<T>& to) override {
        return pulled<Formula::prox, Formula::slopes>(patch, x, step, to);
    }

    double pull_conjugate(const Patch& patch, In x, T step, const Pull<T>& to) override {
        return pulled<Formula::prox_conjugate, Formula::conjugate_slopes>(patch, x, step, to);
    }

    bool update_primal(const Patch& patch, const PrimalUpdate<T>& update,
                       const Field<const T>& linear, const Field<const T>& shift) override {
        const auto prox = [tau = update.tau](T x, T a, T b) { return Formula::prox(x, tau, a, b); };
        const auto run = [&](auto... constants) { update.run(patch, prox, constants...); };
        const auto shifted = [=](T x, T a, T b, T by) { return by + prox(x - by, a, b); };
        const auto run_shifted = [&](auto... constants) {
            update.run(patch, shifted, constants..., shift.at(patch));
        };
        shift ? with_constants(patch, run_shifted, linear, first_, second_)
              : with_constants(patch, run, linear, first_, second_);
        return true;
    }

    bool update_dual(const Patch& patch, const DualUpdate<T>& d, Block<T> v, In image,
                     const Field<const T>& offset) override {
        const auto f = [=](T& v, T image, T offset, T a, T b) {
            v = d.relaxed(v, Formula::prox_conjugate(d.argument(v, image, offset), d.sigma, a, b));
        };
        const auto with_offset = [&](auto r) {
            const auto run = [&](auto a, auto b) { each(patch, f, v, image, r, a, b); };
            with_constants(patch, run, first_, second_);
        };
        with_constants(patch, with_offset, offset);
        return true;
    }

   private:
    template <auto prox, auto slopes>
    double pulled(const Patch& patch, In x, T step, const Pull<T>& to) const {
        const auto of = [=](T x, T a, T b) { return slopes(x, step, a, b); };
        const auto first = [=](T& out, T g, T x, T a, T b) { out += g * of(x, a, b).first; };
        const auto second = [=](T& out, T g, T x, T a, T b) { out += g * of(x, a, b).second; };
        const auto argument = [=](T& g, T x, T a, T b) { g *= of(x, a, b).x; };
        const auto with_step = [=](T& g, T& p, T x, T a, T b) {
            const T share = g * of(x, a, b).step;
            argument(g, x, a, b), p = prox(x, step, a, b);
            return share;
        };
        if (to.first.data)
            each(patch, first, to.first, to.gradient, x, first_.at(patch), second_.at(patch));
        if (to.second.data)
            each(patch, second, to.second, to.gradient, x, first_.at(patch), second_.at(patch));
        double by_step = 0;
        const auto run = [&](auto a, auto b) {
            if (!to.result.data) return each(patch, argument, to.gradient, x, a, b);
            by_step = sum_of(patch, with_step, to.gradient, to.result, x, a, b);
        };
        with_constants(patch, run, first_, second_);
        return by_step;
    }

    Field<const T> first_, second_;
};

// Σ weight·‖group‖₂. Member j of group q lies in plane j·groups + q.
template <class T>
class L21 final : public Function<T> {
   public:
    using In = Block<const T>;

    L21(const FunctionSpec& spec, const Patch& largest)
        : weight_(spec.first),
          members_(spec.group),
          groups_(largest.planes / members_),
          scratch_((3 + members_) * groups_, largest.rows, largest.columns) {}

    void prox(const Patch& patch, In x, T step, Block<T> out) override {
        scale_groups(patch, x, out, [=](T square, T w) { return 1 - shrinkage(square, step * w); });
    }

    void prox_conjugate(const Patch& patch, In x, T, Block<T> out) override {
        scale_groups(patch, x, out, [](T square, T w) { return shrinkage(square, w); });
    }

    // The prox is x less its projection onto the ball of radius step·weight.
    double pull(const Patch& patch, In x, T step, const Pull<T>& to) override {
        pull_projection(patch, x, step, to, 1, -1);
        const auto by_step = [](T by_radius, T weight) { return by_radius * weight; };
        return sum_of(one_member(patch), by_step, scratch_.block, weight_.at(patch));
    }

    double pull_conjugate(const Patch& patch, In x, T, const Pull<T>& to) override {
        pull_projection(patch, x, 1, to, 0, 1);
        return 0;
    }

    // Pairs, as of a gradient, fit in registers.
    bool update_dual(const Patch& patch, const DualUpdate<T>& d, Block<T> v, In image,
                     const Field<const T>& offset) override {
        if (members_ != 2) return false;
        const auto f = [=](T& v0, T& v1, T image0, T image1, T offset0, T offset1, T weight) {
            update_pair(d, v0, v1, d.argument(v0, image0, offset0), d.argument(v1, image1, offset1),
                        weight);
        };
        const auto run = [&](auto r, auto weight) {
            each(one_member(patch), f, v, member(v, 1), image, member(image, 1), r, member(r, 1),
                 weight);
        };
        with_constants(patch, run, offset, weight_);
        return true;
    }

    // Total variation. The differences are free while the processor waits for the roots.
    bool update_dual_of_gradient(const Patch& patch, const DualUpdate<T>& d, Block<T> v,
                                 In x) override {
        if (members_ != 2) return false;
        const T step = d.sigma * d.gain;
        const auto f = [=](T& v0, T& v1, T here, T below, T right, T weight) {
            update_pair(d, v0, v1, v0 + step * (below - here), v1 + step * (right - here), weight);
        };
        // The rows run as one line, so the last column is put aside first and done again after.
        const Patch rows = one_member(patch), column{0, groups_, 0, patch.rows, 0, 1};
        const Block<T> last = v.from(0, 0, patch.columns - 1), saved = scratch_.block;
        const In edge = x.from(0, 0, patch.columns - 1);
        const auto copy = [](T& to0, T& to1, T from0, T from1) { to0 = from0, to1 = from1; };
        each(column, copy, saved, member(saved, 1), last, member(last, 1));
        const auto run = [&](auto weight) {
            each(rows, f, v, member(v, 1), x, x.from(0, 1, 0), x.from(0, 0, 1), weight);
            each(column, copy, last, member(last, 1), saved, member(saved, 1));
            each(column, f, last, member(last, 1), edge, edge.from(0, 1, 0), edge,
                 weight.from(0, 0, patch.columns - 1));
        };
        with_constants(patch, run, weight_);
        return true;
    }

   private:
    static void update_pair(const DualUpdate<T>& d, T& v0, T& v1, T argument0, T argument1,
                            T weight) {
        const T factor = shrinkage(argument0 * argument0 + argument1 * argument1, weight);
        const T new0 = d.relaxed(v0, argument0 * factor), new1 = d.relaxed(v1, argument1 * factor);
        v0 = new0;
        v1 = new1;
    }

    // What brings a vector of this squared length into the ball of this radius.
    static T shrinkage(T square, T radius) {
        const T floor = at_least(radius * radius, std::numeric_limits<T>::min());
        return radius / std::sqrt(at_least(square, floor));
    }

    // For kept·x + sign·(the projection of x). It leaves the radius's gradient in the scratch.
    void pull_projection(const Patch& patch, In x, T step, const Pull<T>& to, T kept, T sign) {
        const Patch one = one_member(patch);
        const Block<T> by_radius = scratch_.block, g = to.gradient;
        const Block<T> result = to.result.data ? to.result : member(by_radius, 3);
        // From a group's ‖x‖² and ⟨x, g⟩, to the numbers that `turn` takes.
        const auto derive = [=](T& factor, T& bend, T& by_radius, T weight) {
            const T square = factor, dot = bend, radius = step * weight;
            const T floor = at_least(radius * radius, std::numeric_limits<T>::min());
            const T inverse = 1 / std::sqrt(at_least(square, floor)), along = sign * dot * inverse;
            factor = kept + sign * radius * inverse;
            bend = square > floor ? radius * inverse * along * inverse : 0;
            by_radius = at_least(square, floor) > radius * radius ? along : 0;
        };
        const auto turn = [](T& g, T& p, T x, T factor, T bend) {
            g = factor * g - bend * x, p = factor * x;
        };
        if (members_ == 2) {
            const auto f = [=](T& g0, T& g1, T& p0, T& p1, T& by_radius, T x0, T x1, T weight) {
                T factor = x0 * x0 + x1 * x1, bend = x0 * g0 + x1 * g1;
                derive(factor, bend, by_radius, weight);
                turn(g0, p0, x0, factor, bend), turn(g1, p1, x1, factor, bend);
            };
            each(one, f, g, member(g, 1), result, member(result, 1), by_radius, x, member(x, 1),
                 weight_.at(patch));
        } else {
            const Block<T> factor = member(by_radius, 1), bend = member(by_radius, 2);
            const auto add = [](T& square, T& dot, T x, T g) { square += x * x, dot += x * g; };
            fill<T>(one, factor, 0), fill<T>(one, bend, 0);
            for (Index j = 0; j < members_; ++j)
                each(one, add, factor, bend, member(x, j), member(g, j));
            each(one, derive, factor, bend, by_radius, weight_.at(patch));
            for (Index j = 0; j < members_; ++j)
                each(one, turn, member(g, j), member(result, j), member(x, j), factor, bend);
        }
        if (to.first.data) each(one, [=](T& out, T by) { out += step * by; }, to.first, by_radius);
    }

    template <class Factor>
    void scale_groups(const Patch& patch, In x, Block<T> out, Factor factor) {
        const Patch one = one_member(patch);
        const Block<T> sums = scratch_.block;
        if (members_ == 2) {
            const auto f = [=](T& p0, T& p1, T x0, T x1, T weight) {
                const T by = factor(x0 * x0 + x1 * x1, weight);
                p0 = x0 * by, p1 = x1 * by;
            };
            return each(one, f, out, member(out, 1), x, member(x, 1), weight_.at(patch));
        }
        fill<T>(one, sums, 0);
        for (Index j = 0; j < members_; ++j) {
            each(one, [](T& sum, T x) { sum += x * x; }, sums, member(x, j));
        }
        each(one, [=](T& sum, T w) { sum = factor(sum, w); }, sums, weight_.at(patch));
        for (Index j = 0; j < members_; ++j) {
            each(one, [](T& p, T x, T by) { p = x * by; }, member(out, j), member(x, j), sums);
        }
    }

    Patch one_member(Patch patch) const {
        patch.planes = groups_;
        return patch;
    }

    template <class AnyBlock>
    AnyBlock member(AnyBlock block, Index j) const {
        return block.from(j * groups_, 0, 0);
    }

    Field<const T> weight_;
    Index members_, groups_;
    Scratch<T> scratch_;
};

// Null for a function whose prox the caller takes.
template <class T>
std::unique_ptr<Function<T>> make_function(const FunctionSpec& spec, const Patch& largest) {
    if (!spec.name) return nullptr;
    const std::string_view name = spec.name;
    if (name == "Zero") return std::make_unique<Elementwise<T, Zero<T>>>(spec);
    if (name == "Box") return std::make_unique<Elementwise<T, Box<T>>>(spec);
    if (name == "L1") return std::make_unique<Elementwise<T, L1<T>>>(spec);
    if (name == "SquaredL2") return std::make_unique<Elementwise<T, SquaredL2<T>>>(spec);
    if (name == "Huber") return std::make_unique<Elementwise<T, Huber<T>>>(spec);
    if (name == "KullbackLeibler")
        return std::make_unique<Elementwise<T, KullbackLeibler<T>>>(spec);
    if (name == "L21") return std::make_unique<L21<T>>(spec, largest);
    throw std::invalid_argument("unknown function");
}

}  // namespace torchdr

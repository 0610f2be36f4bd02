// The engine's C interface. binding.py mirrors it; raise the version in both when it changes.
//
// The engine keeps nothing between calls. A variable is a contiguous array of shape
// (samples, planes, height, width), in float or in double.
#pragma once

#include <cstdint>

#ifdef _WIN32
#define TORCHDR_EXPORT __declspec(dllexport)
#else
#define TORCHDR_EXPORT __attribute__((visibility("default")))
#endif

extern "C" {

// Data that may repeat along any dimension but the last. The strides count elements.
struct Constant {
    const void* data;
    int64_t sample, plane, row;
    int64_t is_uniform;  // Whether each sample has just one value.
};

struct FunctionSpec {
    const char* name;  // Null if the caller takes the prox between two calls.
    int64_t group;     // The planes that one norm of L21 spans.
    Constant first, second;
};

struct OperatorSpec {
    const char* name;
    const char* boundary;  // Blur's.
    int64_t count;         // Gradient's dimensions, Haar's levels, or Blur's separable parts.
    int64_t kernel_height, kernel_width;
    int64_t
        is_self_adjoint;  // And of one part, with a square that is a blur with the same boundary.
    Constant gain;        // One factor for each sample.
    Constant first, second;  // Diagonal's weights, or Blur's flipped columns and rows.
};

struct TermSpec {
    OperatorSpec op;
    FunctionSpec g;
    Constant offset;
    Constant weights;  // If `spread` is there, they multiply the elements that `stride` keeps.
    int64_t has_offset, planes, height, width;
    int64_t stride, full_height, full_width;  // The sides are those before the stride.
    const void* sigma;                        // One for each sample.
    void* v;
    void* argument;  // If not null, receives what the prox is taken of.
    void* result;    // If not null, receives the prox.
    void* image;     // Zeros of the full size, for DR1's Lw where `op` has no L*L that would do.
    void* spread;    // Zeros of the full size, for the weighted v. Null without weights and stride.
    void* v_before;  // If not null, and `argument` is not, receives v as it was.
};

struct ProblemSpec {
    FunctionSpec f;
    Constant linear;
    Constant shift;  // If it has data, the function is f(x − shift).
    int64_t samples, planes, height, width;
    int64_t depth;  // The planes of one volume.
    int64_t is_double, is_dr1, term_count;
    const TermSpec* terms;
    const void* tau;  // One for each sample.
    void *x, *x_bar;
    void *u, *adjoint_sum, *w;  // DR1's.
    void *argument, *result;    // As in a term.
    void* other_adjoints;       // If not null, ΣL*v over the terms that the caller runs.
    void *x_before, *u_before;  // As in a term.
    const void* relaxation;     // One for each sample.
    int64_t threads;
    int64_t may_borrow_threads;  // From the OpenMP runtime that the process has loaded.
};

// The sweeps of a step, in order. docs/algorithms.md has their equations.
enum Sweep { kPrimalProx = 1, kExtrapolate = 2, kDuals = 4, kAdjoint = 8, kGram = 16 };

// What is measured of f, and of each term.
enum Norm { kDualNorm, kPrimalNorm, kDualError, kPrimalError, kNorms };

// The gradients of one term. Those of constants are added to, if they are not null. They have an
// element for each one that the constant meets.
struct TermReverse {
    void* v;
    void* seed;  // If not null, the gradient of the prox's result as the step's answer.
    void *first, *second, *offset;
};

// The gradients of the iterate, which go from after a step to before it, and those of f.
struct ReverseSpec {
    void *x, *u, *adjoint_sum;
    void *seed, *first, *second, *shift, *linear;  // As in a term.
    const TermReverse* terms;
    double* steps;  // If not null, receives (samples, 2 + terms), in the order of Step.
};

enum Step { kTau, kRelaxation, kSigma };

// Douglas-Rachford on the graph of a blur and a gradient, on periodic images or volumes of even
// width. The rows of a volume are counted through all its slices.
struct GraphSpec {
    int64_t samples, channels, dims, depth, height, width, is_double, counts_photons;
    Constant observed;
    Constant spectrum;      // The kernel's, as complex rows of width / 2 + 1.
    Constant trust;         // The weight of each pixel of `observed`.
    Constant clipped;       // Booleans: where `observed` is only a lower bound.
    const void* laplacian;  // Its spectrum, as real rows of width / 2 + 1.
    const void* numbers;    // For each sample, those that graph.hpp names.
    void* state;            // (samples, 2 + dims, channels, depth, height, width).
    void* const* inputs;    // A complex image for each channel of each sample, from the last FFT.
    void* output;           // Complex images for the caller's next FFT.
    double relaxation, deep_gain, down_gain, across_gain;
    int64_t threads, may_borrow_threads;
};

enum GraphPass { kPack, kSolve, kUpdateAndPack };

// The same rays through several planes.
struct RaySpec {
    const void* table;  // (4, rays), as in operators/scanners/rays.py.
    void* image;        // (planes, height, width).
    void* sums;         // (planes, rays).
    int64_t planes, height, width, rays, is_double;
    int64_t threads, may_borrow_threads;
};

TORCHDR_EXPORT int torchdr_version();

// These return 0, or 1 if memory ran out, or 2 for any other failure.

// Runs the chosen sweeps, `steps` times over.
TORCHDR_EXPORT int torchdr_run(const ProblemSpec* problem, int64_t sweeps, int64_t steps);

// Runs the reverse of the chosen sweeps, `steps` times over, for the tape that `problem` points to.
TORCHDR_EXPORT int torchdr_reverse(const ProblemSpec* problem, const ReverseSpec* back,
                                   int64_t sweeps, int64_t steps);

// Reads the arguments and results of one step. Writes squared norms, as (samples, 1 + terms, 4).
TORCHDR_EXPORT int torchdr_measure(const ProblemSpec* problem, double* squares);

// Runs one GraphPass.
TORCHDR_EXPORT int torchdr_graph(const GraphSpec* graph, int64_t pass);

// Adds the integrals of the image to the sums, or else the adjoint of the sums to the image.
TORCHDR_EXPORT int torchdr_rays(const RaySpec* rays, int64_t transposed);
}

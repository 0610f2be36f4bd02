// Sharing tasks among threads.
#pragma once

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <functional>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

#if __has_include(<dlfcn.h>)
#include <dlfcn.h>
#endif
// MSVC has its own names for the processor's features.
#if defined(__SSE2__) || defined(_M_X64) || (defined(_M_IX86_FP) && _M_IX86_FP >= 2)
#define TORCHDR_HAS_SSE2
#include <xmmintrin.h>
#endif

#include "arrays.hpp"

namespace torchdr {

// Relaxed iterates decay towards a zero, and x86 is very slow on the denormals on the way.
class FlushingDenormals {
#ifdef TORCHDR_HAS_SSE2
   public:
    FlushingDenormals() { _mm_setcsr(saved_ | kFlushInputsAndResults); }
    ~FlushingDenormals() { _mm_setcsr(saved_); }

   private:
    static constexpr unsigned kFlushInputsAndResults = 0x8040;
    const unsigned saved_ = _mm_getcsr();
#endif
};

using Work = std::function<void(Index thread)>;

// Torch's OpenMP threads spin for a while after each of its ops. Threads of our own would have to
// share the cores with them, so we use theirs, by the entry point that compilers call.
inline bool run_on_borrowed_threads([[maybe_unused]] Index count, [[maybe_unused]] Work& work) {
#ifdef RTLD_DEFAULT
    using Parallel = void (*)(void (*)(void*), void*, unsigned, unsigned);
    static const auto parallel = reinterpret_cast<Parallel>(dlsym(RTLD_DEFAULT, "GOMP_parallel"));
    static const auto thread =
        reinterpret_cast<int (*)()>(dlsym(RTLD_DEFAULT, "omp_get_thread_num"));
    if (parallel && thread) {
        parallel([](void* work) { (*static_cast<Work*>(work))(thread()); }, &work, unsigned(count),
                 0);
        return true;
    }
#endif
    return false;
}

// Calls `work` on at most `count` threads.
inline void run_on_threads(Index count, bool may_borrow, Work work) {
    if (count > 1 && may_borrow && run_on_borrowed_threads(count, work)) return;
    std::vector<std::thread> helpers;
    helpers.reserve(count);
    try {
        for (Index thread = 1; thread < count; ++thread) helpers.emplace_back(work, thread);
    } catch (const std::system_error&) {
        // The threads that did start take over the tasks.
    }
    work(0);
    for (std::thread& helper : helpers) helper.join();
}

// Rounds of tasks, where a round starts once the one before it is complete.
//
// A thread takes its own tasks, whose data it has in cache, and then any that are left. So nobody
// waits for a thread that the system has not yet given a core.
class Rounds {
   public:
    Rounds(Index rounds, Index tasks) : rounds_(rounds), tasks_(tasks), next_round_(tasks) {}

    template <class Task>
    void take_part(Index thread, Index threads, Task task) {
        for (Index round = 0; round < rounds_; ++round) {
            wait_for(round * tasks_);
            for (Index i = 0; i < tasks_; ++i) {
                const Index index = (thread * tasks_ / threads + i) % tasks_;
                Index expected = round;
                if (!next_round_[index].compare_exchange_strong(expected, round + 1)) continue;
                task(round, index);
                if (++finished_ % tasks_ == 0 && sleepers_ > 0) {
                    const std::lock_guard<std::mutex> lock(mutex_);
                    round_ended_.notify_all();
                }
            }
        }
    }

   private:
    // A long wait means that another thread lacks a core, so this one gives its own up.
    void wait_for(Index count) {
        const auto patience = std::chrono::steady_clock::now() + std::chrono::microseconds(200);
        while (finished_ < count) {
            if (std::chrono::steady_clock::now() < patience) continue;
            std::unique_lock<std::mutex> lock(mutex_);
            ++sleepers_;
            round_ended_.wait(lock, [&] { return finished_ >= count; });
            --sleepers_;
        }
    }

    const Index rounds_, tasks_;
    std::vector<std::atomic<Index>> next_round_;
    std::atomic<Index> finished_{0}, sleepers_{0};
    std::mutex mutex_;
    std::condition_variable round_ended_;
};

}  // namespace torchdr

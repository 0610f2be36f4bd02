// The order in which the bands of one sample go through a run of sweeps.
//
// Each sweep follows the one before it as closely as its reach allows, so a band goes through
// several sweeps while it is in cache. The bands are cut into chunks, one for each thread. In the
// first round of a pass, a chunk goes as far as it can without its neighbours. Its ends then catch
// up, with a round for each sweep. These are the rounds of two chunks:
//
//     sweep 2    2 2 0 0 0 0 2 2 | 2 2 0 0 0 0 2 2
//     sweep 1    1 0 0 0 0 0 0 1 | 1 0 0 0 0 0 0 1
//     sweep 0    0 0 0 0 0 0 0 0 | 0 0 0 0 0 0 0 0
//
// The outer ends wait too, since a circular blur joins them.
#pragma once

#include <vector>

#include "arrays.hpp"

namespace torchdr {

class Schedule {
   public:
    // `reaches` has an entry for each sweep of the run. A pass lags by at most `most_lag` bands.
    Schedule(const std::vector<Index>& reaches, Index bands, Index chunks, Index most_lag)
        : bands_(bands), chunks_(chunks) {
        most_lag = std::min(most_lag, bands / chunks / 2);
        for (const Index reach : reaches) {
            const bool starts_pass = sweeps_.empty() || sweeps_.back().lag + reach > most_lag;
            sweeps_.push_back({starts_pass, starts_pass ? 0 : sweeps_.back().lag + reach});
        }
    }

    Index rounds() const { return Index(sweeps_.size()); }

    // Calls run(sweep, band) for one chunk's part of a round.
    template <class Run>
    void walk(Index round, Index chunk, Run run) const {
        const Index begin = chunk * bands_ / chunks_, end = (chunk + 1) * bands_ / chunks_;
        if (!sweeps_[round].starts_pass) {
            const Index lag = sweeps_[round].lag;
            for (Index band = begin; band < begin + lag; ++band) run(round, band);
            for (Index band = end - lag; band < end; ++band) run(round, band);
            return;
        }
        for (Index front = begin; front < end; ++front) {
            run(round, front);
            for (Index sweep = round + 1; sweep < rounds() && !sweeps_[sweep].starts_pass;
                 ++sweep) {
                const Index lag = sweeps_[sweep].lag;
                if (front - lag >= begin + lag) run(sweep, front - lag);
            }
        }
    }

   private:
    struct Sweep {
        bool starts_pass;
        Index lag;  // In bands, behind the first sweep of its pass.
    };

    Index bands_, chunks_;
    std::vector<Sweep> sweeps_;
};

}  // namespace torchdr

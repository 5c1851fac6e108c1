// Counting one caller's rankings, and stopping its programs.
//
// XLA cannot be asked how far a program has got, or told to stop it. But every solver ranks at each
// step, so the kernel can count those calls, and fail them. A caller opens a ticket and passes it
// to its programs, each of which signs its run up under it before it first ranks.
#pragma once

#include <atomic>
#include <cstdint>
#include <mutex>
#include <set>
#include <unordered_map>

namespace grr {

class Watches {
 public:
  int32_t Open() {
    const std::lock_guard<std::mutex> lock(mutex_);
    last_ = last_ % INT32_MAX + 1;  // 0 is no ticket.
    open_[last_] = {};
    count_ = open_.size();
    return last_;
  }

  void Close(int32_t ticket) {
    const std::lock_guard<std::mutex> lock(mutex_);
    open_.erase(ticket);
    count_ = open_.size();
  }

  void SignUp(int32_t ticket, int64_t run) {
    With(ticket, [run](Watch& watch) { watch.runs.insert(run); });
  }

  void Stop(int32_t ticket) {
    With(ticket, [](Watch& watch) { watch.stopped = true; });
  }

  int64_t Rankings(int32_t ticket) {
    int64_t found = 0;
    With(ticket, [&found](Watch& watch) { found = watch.rankings; });
    return found;
  }

  // Counts a ranking of this run, and says whether it may go ahead.
  bool Admit(int64_t run) {
    if (count_ == 0) return true;
    const std::lock_guard<std::mutex> lock(mutex_);
    for (auto& [ticket, watch] : open_) {
      if (watch.runs.count(run) == 0) continue;
      ++watch.rankings;
      return !watch.stopped;
    }
    return true;
  }

 private:
  struct Watch {
    std::set<int64_t> runs;
    int64_t rankings = 0;
    bool stopped = false;
  };

  template <typename Action>
  void With(int32_t ticket, const Action& action) {
    const std::lock_guard<std::mutex> lock(mutex_);
    if (const auto found = open_.find(ticket); found != open_.end()) action(found->second);
  }

  std::mutex mutex_;
  std::unordered_map<int32_t, Watch> open_;
  std::atomic<size_t> count_{0};  // Of open tickets, so that unwatched programs take no lock.
  int32_t last_ = 0;
};

}  // namespace grr

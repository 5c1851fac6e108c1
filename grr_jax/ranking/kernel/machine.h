// What the kernel takes from the machine: vector units, threads and scratch memory.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <functional>
#include <memory>
#include <new>
#include <thread>

// One copy of a loop for each vector width, chosen when the library loads, so that one build
// suits every CPU of the platform.
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && !defined(__SANITIZE_THREAD__)
#define GRR_VECTORISED __attribute__((target_clones("avx512f", "avx2", "default")))
#else
#define GRR_VECTORISED
#endif

namespace grr {

// Threads lent by the caller. The default is the calling thread alone.
struct Workers {
  int64_t count = 1;
  std::function<void(std::function<void()>)> schedule;

  // Runs body(0), ..., body(tasks - 1). The caller takes tasks too and waits only for those
  // already begun, so a busy pool, or one that the caller belongs to, cannot deadlock.
  template <typename Body>
  void ForEach(int64_t tasks, const Body& body) const {
    if (count < 2 || tasks < 2) {
      for (int64_t task = 0; task < tasks; ++task) body(task);
      return;
    }
    struct Progress {
      std::atomic<int64_t> begun{0}, done{0};
      std::atomic<bool> out_of_memory{false};
    };
    auto progress = std::make_shared<Progress>();
    auto work = [progress, tasks, job = &body] {
      for (int64_t task; (task = progress->begun++) < tasks; ++progress->done) {
        try {
          (*job)(task);
        } catch (const std::bad_alloc&) {
          progress->out_of_memory = true;
        }
      }
    };
    for (int64_t helper = 1; helper < std::min(count, tasks); ++helper) schedule(work);
    work();
    while (progress->done < tasks) std::this_thread::yield();
    if (progress->out_of_memory) throw std::bad_alloc();
  }
};

// Uninitialised memory that a thread keeps between calls, since fresh pages cost as much as the
// sort. Each `Purpose` has its own block; very large ones go back to the system.
template <typename T, typename Purpose>
class Scratch {
 public:
  explicit Scratch(int64_t size) : block_(Kept()) {
    if (size <= block_.size) return;
    block_ = Block();
    block_.data.reset(new T[size]);
    block_.size = size;
  }
  ~Scratch() {
    if (block_.size * sizeof(T) > (16 << 20)) block_ = Block();
  }
  Scratch(const Scratch&) = delete;
  T* data() const { return block_.data.get(); }

 private:
  struct Block {
    std::unique_ptr<T[]> data;
    int64_t size = 0;
  };
  static Block& Kept() {
    static thread_local Block block;
    return block;
  }
  Block& block_;
};

}  // namespace grr

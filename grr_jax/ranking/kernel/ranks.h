// The two jobs of the kernel: the sorting permutation, and the score at each value's rank.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <utility>
#include <vector>

#include "machine.h"
#include "sort.h"

namespace grr {

constexpr int64_t kFitsCache = 1 << 15;

// Splits a long row into ranges of value that each fit the cache. Every pass over the whole row
// then reads and writes a few streams in order, and threads share no cache lines.
class Partition {
 public:
  template <typename T>
  Partition(const T* values, int64_t n, const Workers& workers)
      : n_(n),
        bits_(std::clamp(BitWidth(n) - 13, 4, kMaxBits)),
        parts_(int64_t{1} << bits_),
        slices_(std::min<int64_t>(2 * workers.count, 64)),
        workers_(workers),
        part_of_(n),
        cursors_(slices_ * parts_),
        starts_(parts_ + 1) {
    const Spreader spreader(values, n);
    const int shift = kIndexBits + kCodeBits - bits_;
    uint16_t* const part_of = part_of_.data();
    workers.ForEach(slices_, [&](int64_t slice) {
      constexpr int64_t kBlock = 512;
      Item block[kBlock];
      uint32_t counts[1 << kMaxBits] = {};
      for (int64_t begin = Edge(slice), end = Edge(slice + 1); begin < end; begin += kBlock) {
        const int64_t size = std::min(kBlock, end - begin);
        Encode(values + begin, size, spreader, block);
        for (int64_t i = 0; i < size; ++i) {
          ++counts[part_of[begin + i] = static_cast<uint16_t>(block[i] >> shift)];
        }
      }
      std::copy_n(counts, parts_, &cursors_[slice * parts_]);
    });
    uint32_t below = 0;
    for (int64_t part = 0; part < parts_; ++part) {
      for (int64_t slice = 0; slice < slices_; ++slice) {
        below += std::exchange(cursors_[slice * parts_ + part], below);
      }
      starts_[part + 1] = below;
    }
  }

  // Calls visit(index in the row, index once grouped by part). Grouping keeps the rows' order.
  template <typename Visit>
  void ForEachValue(const Visit& visit) const {
    workers_.ForEach(slices_, [&](int64_t slice) {
      uint32_t next[1 << kMaxBits];
      std::copy_n(&cursors_[slice * parts_], parts_, next);
      const uint16_t* const part_of = part_of_.data();
      const Visit local = visit;
      for (int64_t i = Edge(slice), end = Edge(slice + 1); i < end; ++i) {
        local(i, next[part_of[i]]++);
      }
    });
  }

  // Calls visit(start, size).
  template <typename Visit>
  void ForEachPart(const Visit& visit) const {
    ForEachNumberedPart([&](int64_t, int64_t start, int64_t size) { visit(start, size); });
  }

  // Calls visit(part, start, size).
  template <typename Visit>
  void ForEachNumberedPart(const Visit& visit) const {
    workers_.ForEach(parts_, [&](int64_t k) { visit(k, starts_[k], starts_[k + 1] - starts_[k]); });
  }

  int64_t parts() const { return parts_; }

 private:
  static constexpr int kMaxBits = 10;
  int64_t Edge(int64_t slice) const { return slice * n_ / slices_; }

  const int64_t n_;
  const int bits_;
  const int64_t parts_, slices_;
  const Workers& workers_;
  const Scratch<uint16_t, Partition> part_of_;
  std::vector<uint32_t> cursors_;
  std::vector<int64_t> starts_;
};

// It may overwrite the values: the sort reads none that it has already reported.
template <typename T>
struct ScoreSink {
  const T* table;
  T* scores;

  void Single(int64_t rank, uint32_t index) const { scores[index] = table[rank]; }
  void Tied(int64_t rank, const Item* items, int64_t count) const {
    double sum = 0;
    for (int64_t i = 0; i < count; ++i) sum += table[rank + i];
    const T mean = static_cast<T>(sum / count);
    for (int64_t i = 0; i < count; ++i) scores[Index(items[i])] = mean;
  }
};

// Lists the values' labels, by default their indices, in order of rank.
struct OrderSink {
  const int32_t* labels;
  int32_t* order;

  void Single(int64_t rank, uint32_t index) const {
    order[rank] = labels ? labels[index] : static_cast<int32_t>(index);
  }
  void Tied(int64_t rank, const Item* items, int64_t count) const {
    for (int64_t i = 0; i < count; ++i) Single(rank + i, Index(items[i]));
  }
};

// Gives each value the table's entry at its rank; ties share the mean of those they span.
template <typename T>
void RankScores(const T* values, const T* table, int64_t n, T* scores, const Workers& workers) {
  if (n <= kFitsCache) {
    // Small data is padded with masked rows. They tie last and score 0, so they need no sorting.
    int64_t used = n;
    while (used > 0 && std::isnan(values[used - 1]) && table[used - 1] == 0) --used;
    if (used < n && std::none_of(values, values + used, [](T v) { return std::isnan(v); })) {
      std::fill(scores + used, scores + n, T{0});
      n = used;
    }
    return Sort(values, n, ScoreSink<T>{table, scores});
  }
  const Partition partition(values, n, workers);
  const Scratch<T, struct Grouped> scratch(n);
  T* const grouped = scratch.data();
  partition.ForEachValue([=](int64_t i, int64_t place) { grouped[place] = values[i]; });
  partition.ForEachPart([=](int64_t start, int64_t size) {
    Sort(grouped + start, size, ScoreSink<T>{table + start, grouped + start});
  });
  partition.ForEachValue([=](int64_t i, int64_t place) { scores[i] = grouped[place]; });
}

template <typename T>
void Argsort(const T* values, int64_t n, int32_t* order, const Workers& workers) {
  if (n <= kFitsCache) return Sort(values, n, OrderSink{nullptr, order});
  const Partition partition(values, n, workers);
  const Scratch<T, struct Grouped> scratch(n);
  const Scratch<int32_t, struct Labels> label_scratch(n);
  T* const grouped = scratch.data();
  int32_t* const labels = label_scratch.data();
  partition.ForEachValue([=](int64_t i, int64_t place) {
    grouped[place] = values[i];
    labels[place] = static_cast<int32_t>(i);
  });
  partition.ForEachPart([=](int64_t start, int64_t size) {
    Sort(grouped + start, size, OrderSink{labels + start, order + start});
  });
}

}  // namespace grr

// Scores under weights: each value gets the integral of the score over its own stretch of the
// cumulative weight. `_portable.py` is the reference, and says how cells describe the score.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#include "machine.h"
#include "ranks.h"
#include "sort.h"

namespace grr {

template <typename T>
struct Cells {
  const T *means, *rises, *knots;
  int64_t size;

  // The integral over the first `part` of a cell.
  double Within(int64_t cell, double part) const {
    const double knot = knots[cell];
    const double sag =
        knot < 0 ? part * (1 - part) / 2 : std::min(part * (1 - knot), knot * (1 - part));
    return means[cell] * part - rises[cell] * sag;
  }
};

// A place in the cumulative weight. It is held as a cell and a part, so long rows lose no digits.
template <typename T>
class Cursor {
 public:
  Cursor(const Cells<T>& cells, double start)
      : cells_(cells),
        cell_(start < cells.size ? static_cast<int64_t>(start) : cells.size - 1),
        part_(start - cell_),
        behind_(cells.Within(cell_, part_)) {}

  // Moves on by `weight`, and returns the integral over that stretch.
  double Advance(double weight) {
    double integral = -behind_;
    for (part_ += weight; part_ >= 1 && cell_ + 1 < cells_.size; part_ -= 1) {
      integral += cells_.means[cell_++];
    }
    behind_ = cells_.Within(cell_, part_);
    return integral + behind_;
  }

 private:
  const Cells<T> cells_;
  int64_t cell_;
  double part_, behind_;
};

// Replaces each weight with its value's score. The sort reports values in order of rank.
template <typename T>
struct WeightedSink {
  Cursor<T>* cursor;
  T* weights;

  void Single(int64_t, uint32_t index) const {
    weights[index] = static_cast<T>(cursor->Advance(weights[index]));
  }
  void Tied(int64_t, const Item* items, int64_t count) const {
    double total = 0;
    for (int64_t i = 0; i < count; ++i) total += weights[Index(items[i])];
    const double mean = cursor->Advance(total) / total;
    for (int64_t i = 0; i < count; ++i) {
      weights[Index(items[i])] = static_cast<T>(mean * weights[Index(items[i])]);
    }
  }
};

// Packs the values that have weight at the front of `values` and `weights`, and returns their
// number. Only they are sorted, which halves the work of a bootstrap draw.
template <typename T>
int64_t Pack(const T* all_values, const T* all_weights, int64_t n, T* values, T* weights) {
  int64_t kept = 0;
  for (int64_t i = 0; i < n; ++i) {
    values[kept] = all_values[i];
    weights[kept] = all_weights[i];
    kept += all_weights[i] > 0;
  }
  return kept;
}

template <typename T>
void WeightedScores(const T* all_values, const T* all_weights, const Cells<T>& cells, int64_t n,
                    T* scores, const Workers& workers) {
  const Scratch<T, struct Values> value_scratch(n);
  const Scratch<T, struct Weights> weight_scratch(n + 1);
  T* const values = value_scratch.data();
  T* const weights = weight_scratch.data();
  if (n <= kFitsCache) {
    const int64_t kept = Pack(all_values, all_weights, n, values, weights);
    Cursor<T> cursor(cells, 0);
    Sort(values, kept, WeightedSink<T>{&cursor, weights});
    weights[kept] = 0;
    for (int64_t i = 0, next = 0; i < n; ++i) {
      const bool has_weight = all_weights[i] > 0;
      scores[i] = weights[has_weight ? next : kept];
      next += has_weight;
    }
    return;
  }
  const Partition partition(all_values, n, workers);
  partition.ForEachValue([=](int64_t i, int64_t place) {
    values[place] = all_values[i];
    weights[place] = all_weights[i] > 0 ? all_weights[i] : 0;
  });
  std::vector<double> below(partition.parts() + 1);
  partition.ForEachNumberedPart([&](int64_t part, int64_t start, int64_t size) {
    double total = 0;
    for (int64_t i = start; i < start + size; ++i) total += weights[i];
    below[part + 1] = total;
  });
  for (int64_t part = 0; part < partition.parts(); ++part) below[part + 1] += below[part];
  partition.ForEachNumberedPart([&](int64_t part, int64_t start, int64_t size) {
    Cursor<T> cursor(cells, below[part]);
    Sort(values + start, size, WeightedSink<T>{&cursor, weights + start});
  });
  partition.ForEachValue(
      [=](int64_t i, int64_t place) { scores[i] = all_weights[i] > 0 ? weights[place] : 0; });
}

}  // namespace grr

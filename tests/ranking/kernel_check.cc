// Checks the kernel against std::stable_sort on generated arrays, from several threads at once.
// The tests build it with sanitizers. It prints how many arrays it checked.
#include <cstdio>
#include <cstdlib>
#include <numeric>
#include <random>

#include "ranks.h"
#include "weighted.h"

template <typename T>
T Generate(int kind, std::mt19937_64& random) {
  using Limits = std::numeric_limits<T>;
  const T special[] = {0, -T{0}, Limits::infinity(), -Limits::infinity(), Limits::quiet_NaN(),
                       Limits::max(), Limits::lowest(), Limits::denorm_min()};
  const uint64_t bits = random();
  T any;
  std::memcpy(&any, &bits, sizeof(T));
  switch (kind) {
    case 0: return std::cauchy_distribution<T>()(random);
    case 1: return any;
    case 2: return special[bits % 8];
    case 3: return bits % 3 + Limits::epsilon() * (random() % 5000);
    case 4: return Limits::denorm_min() * (bits % 1000);
    case 5: return bits % 50 ? T{1} : any;
    default: return Limits::quiet_NaN();
  }
}

template <typename T>
bool Agrees(int kind, int64_t n, std::mt19937_64& random, const grr::Workers& workers) {
  std::vector<T> values(n), table(n), scores(n);
  std::vector<int32_t> order(n), expected(n);
  for (T& value : values) value = Generate<T>(kind, random);
  std::iota(table.begin(), table.end(), T{0});
  std::iota(expected.begin(), expected.end(), 0);
  const auto less = [&](int32_t i, int32_t j) {
    return std::isnan(values[j]) ? !std::isnan(values[i]) : values[i] < values[j];
  };
  std::stable_sort(expected.begin(), expected.end(), less);
  grr::Argsort(values.data(), n, order.data(), workers);
  grr::RankScores(values.data(), table.data(), n, scores.data(), workers);
  for (int64_t first = 0, end = 0; first < n; first = end) {
    while (end < n && !less(expected[first], expected[end])) ++end;
    for (int64_t i = first; i < end; ++i) {
      if (scores[expected[i]] != static_cast<T>(first + end - 1) / 2) return false;
    }
  }
  // Whole weights that sum to n, and a score equal to the cumulative weight, keep the sums exact.
  std::vector<T> weights(n), ones(n, 1), even(n, -1);
  for (int64_t i = 0; i < n; ++i) ++weights[random() % n];
  for (T& mean : table) mean += T{0.5};
  if (n == 0) return true;
  const grr::Cells<T> cells{table.data(), ones.data(), even.data(), n};
  grr::WeightedScores(values.data(), weights.data(), cells, n, scores.data(), workers);
  double below = 0, through = 0;
  for (int64_t first = 0, end = 0; first < n; first = end, below = through) {
    while (end < n && !less(expected[first], expected[end])) through += weights[expected[end++]];
    for (int64_t i = first; i < end; ++i) {
      const T wanted = static_cast<T>(weights[expected[i]] * (below + through) / 2);
      if (scores[expected[i]] != wanted) return false;
    }
  }
  return order == expected;
}

int main() {
  std::atomic<int> checked{0};
  const auto run = [&](int seed) {
    std::mt19937_64 random(seed);
    std::vector<std::thread> helpers;
    const grr::Workers workers{3, [&](std::function<void()> task) { helpers.emplace_back(task); }};
    for (int64_t n : {0, 1, 2, 23, 24, 25, 26, 100, 511, 513, 4097, 32768, 32769, 90001}) {
      for (int kind = 0; kind < 7; ++kind, checked += 2) {
        if (!Agrees<float>(kind, n, random, workers) || !Agrees<double>(kind, n, random, workers)) {
          std::fprintf(stderr, "wrong ranks: kind %d, n %lld\n", kind, static_cast<long long>(n));
          std::abort();
        }
      }
    }
    for (std::thread& helper : helpers) helper.join();
  };
  std::thread second(run, 2), third(run, 3);
  run(1);
  second.join();
  third.join();
  std::printf("%d\n", checked.load());
}

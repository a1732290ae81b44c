// Random rows. dsrf/kernels/draws.py defines what each operation computes.
#pragma once

#include "random.h"

namespace dsrf {

enum Distribution : int { kUniform, kNormal, kSign, kDistributions };

// Calls put(j, value) for each of a row's `width` values.
template <class Team, class Values, class Put>
DSRF_INLINE void draw_row(Team team, Counter counter, int64_t width, Values values, Put put) {
  const int64_t blocks = width / 4, rest = width % 4;
  team.each(blocks, [=](int64_t block) {
    const Four<float> z = values(counter.words(uint32_t(block)));
    put(4 * block, z.a);
    put(4 * block + 1, z.b);
    put(4 * block + 2, z.c);
    put(4 * block + 3, z.d);
  });
  if (rest && team.leader()) {
    const Four<float> z = values(counter.words(uint32_t(blocks)));
    put(4 * blocks, z.a);
    if (rest > 1) put(4 * blocks + 1, z.b);
    if (rest > 2) put(4 * blocks + 2, z.c);
  }
}

// One sign for each bit. Every member makes the block, so that neighbours write neighbouring values.
template <class Team>
DSRF_INLINE void draw_signs(Team team, Counter counter, int64_t width, float* out) {
  for (int64_t start = 0; start < width; start += 128) {
    const Four<uint32_t> w = counter.words(uint32_t(start / 128));
    team.each(width - start < 128 ? width - start : 128, [=](int64_t j) {
      const int32_t bit = int32_t(j);
      const uint32_t word = bit & 64 ? (bit & 32 ? w.d : w.c) : (bit & 32 ? w.b : w.a);
      out[start + j] = float(1 - 2 * int32_t(word >> (bit & 31) & 1));
    });
  }
}

struct Fill {
  int64_t rows, width;
  float* out;
  const int64_t *numbers, *steps, *draws;
  uint64_t seed;
  uint32_t stream;
  Distribution distribution;

  template <class Team>
  DSRF_INLINE void operator()(Team team, int64_t row) const {
    const Counter counter(seed, numbers[row], steps[row], stream, draws[row]);
    float* to = out + row * width;
    const auto put = [=](int64_t j, float value) { to[j] = value; };
    if (distribution == kUniform) draw_row(team, counter, width, Uniforms{}, put);
    if (distribution == kNormal) draw_row(team, counter, width, Normals{}, put);
    if (distribution == kSign) draw_signs(team, counter, width, to);
  }
};

// A row here is one candidate of one of the `states`.
template <class T>
struct Perturb {
  int64_t rows, width, states;
  T* out;
  const T* x;
  const int64_t *numbers, *steps;
  uint64_t seed;
  uint32_t stream;
  T delta;

  template <class Team>
  DSRF_INLINE void operator()(Team team, int64_t row) const {
    // A state's candidates are made one after another, while it is in the cache.
    const int64_t candidates = rows / states, state = row / candidates, candidate = row % candidates;
    const T *from = x + state * width, scale = delta;
    T* to = out + (candidate * states + state) * width;
    if (candidate == 0) return copy_row(team, to, from, width);
    const Counter counter(seed, numbers[state], steps[state], stream, candidate);
    draw_row(team, counter, width, Normals{}, [=](int64_t j, float z) { to[j] = from[j] + scale * T(z); });
  }
};

}  // namespace dsrf

// Philox4x32-10 (Salmon and others, 2011), and the values that are made from its words.
#pragma once

#include "series.h"

namespace dsrf {

template <class T>
struct Four {
  T a, b, c, d;
};

// All of a draw's key and counter but the block within the row.
struct Counter {
  uint64_t seed;
  uint32_t row, step, tag;

  DSRF_INLINE Counter(uint64_t seed, int64_t row, int64_t step, uint32_t stream, int64_t draw)
      : seed(seed), row(uint32_t(row)), step(uint32_t(step)), tag(stream << 24 | uint32_t(draw)) {}

  DSRF_INLINE Four<uint32_t> words(uint32_t block) const {
    Four<uint32_t> w{block, row, step, tag};
    uint32_t low = uint32_t(seed), high = uint32_t(seed >> 32);
    DSRF_UNROLL
    for (int round = 0; round < 10; ++round) {
      const uint64_t first = uint64_t(w.a) * 0xD2511F53u, second = uint64_t(w.c) * 0xCD9E8D57u;
      w = {uint32_t(second >> 32) ^ w.b ^ low, uint32_t(second), uint32_t(first >> 32) ^ w.d ^ high, uint32_t(first)};
      low += 0x9E3779B9u;
      high += 0xBB67AE85u;
    }
    return w;
  }
};

// Strictly inside (0, 1), and exact in float.
DSRF_INLINE float unit(uint32_t word) { return (float(int32_t(word >> 9)) + 0.5f) * 0x1p-23f; }

// Box-Muller.
DSRF_INLINE void normal_pair(uint32_t first, uint32_t second, float& x, float& y) {
  const float radius = sqrtf(-2 * logarithm(unit(first)));
  on_circle(unit(second), x, y);
  x *= radius;
  y *= radius;
}

struct Uniforms {
  DSRF_INLINE Four<float> operator()(Four<uint32_t> w) const { return {unit(w.a), unit(w.b), unit(w.c), unit(w.d)}; }
};

struct Normals {
  DSRF_INLINE Four<float> operator()(Four<uint32_t> w) const {
    Four<float> z;
    normal_pair(w.a, w.b, z.a, z.b);
    normal_pair(w.c, w.d, z.c, z.d);
    return z;
  }
};

}  // namespace dsrf

// Philox4x32-10 (Salmon and others, 2011), and the values that are made from its words.
#pragma once

#include <cmath>
#include <cstring>

#include "../team.h"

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
#ifndef __CUDACC__
#pragma GCC unroll 10  // The loop over blocks is vectorised only if no loop is left inside it.
#endif
    for (int round = 0; round < 10; ++round) {
      const uint64_t first = uint64_t(w.a) * 0xD2511F53u, second = uint64_t(w.c) * 0xCD9E8D57u;
      w = {uint32_t(second >> 32) ^ w.b ^ low, uint32_t(second), uint32_t(first >> 32) ^ w.d ^ high, uint32_t(first)};
      low += 0x9E3779B9u;
      high += 0xBB67AE85u;
    }
    return w;
  }
};

template <class To, class From>
DSRF_INLINE To same_bits(From from) {
  To to;
  memcpy(&to, &from, sizeof to);
  return to;
}

// Strictly inside (0, 1), and exact in float.
DSRF_INLINE float unit(uint32_t word) { return (float(int32_t(word >> 9)) + 0.5f) * 0x1p-23f; }

// The C library's log, sin and cos do not vectorise, and differ between systems. These series are within float's
// rounding on the ranges that Box-Muller needs.

// With u = m 2^e and m in [sqrt(1/2), sqrt(2)): ln u = e ln 2 + 2 atanh((m - 1) / (m + 1)).
DSRF_INLINE float log_of_unit(float u) {
  const int32_t bits = same_bits<int32_t>(u), root_half = 0x3F3504F3;
  const int32_t e = (bits - root_half) >> 23;
  const float m = same_bits<float>(bits - e * (1 << 23));
  const float s = (m - 1) / (m + 1), q = s * s;
  return float(e) * 0.69314718f + s * (2 + q * (2.f / 3 + q * (2.f / 5 + q * (2.f / 7 + q * (2.f / 9)))));
}

// Box-Muller. The angle is split into whole quarter turns and a rest within an eighth of a turn.
DSRF_INLINE void normal_pair(uint32_t first, uint32_t second, float& x, float& y) {
  const float radius = sqrtf(-2 * log_of_unit(unit(first)));
  const float turns = 4 * unit(second);
  const int32_t whole = int32_t(turns + 0.5f);
  const float a = (turns - float(whole)) * 1.57079633f, q = a * a;
  const float sine = a * (1 + q * (-1.f / 6 + q * (1.f / 120 + q * (-1.f / 5040 + q * (1.f / 362880)))));
  const float cosine = 1 + q * (-1.f / 2 + q * (1.f / 24 + q * (-1.f / 720 + q * (1.f / 40320))));
  x = radius * (whole & 1 ? sine : cosine) * float(1 - ((whole + 1) & 2));
  y = radius * (whole & 1 ? cosine : sine) * float(1 - (whole & 2));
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

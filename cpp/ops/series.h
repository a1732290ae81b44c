// Elementary functions in float. The C library's do not vectorise, and differ between systems. Each series here is cut
// where its next term is below float's rounding.
#pragma once

#include <cmath>
#include <cstring>

#include "../team.h"

namespace dsrf {

constexpr float kLog2 = 0.69314718f;

template <class To, class From>
DSRF_INLINE To same_bits(From from) {
  To to;
  memcpy(&to, &from, sizeof to);
  return to;
}

// For a positive, normal u = m 2^e with m in [sqrt(1/2), sqrt(2)): ln u = e ln 2 + 2 atanh((m - 1) / (m + 1)).
DSRF_INLINE float logarithm(float u) {
  const int32_t bits = same_bits<int32_t>(u), root_half = 0x3F3504F3;
  const int32_t e = (bits - root_half) >> 23;
  const float m = same_bits<float>(bits - e * (1 << 23));
  const float s = (m - 1) / (m + 1), q = s * s;
  return float(e) * kLog2 + s * (2 + q * (2.f / 3 + q * (2.f / 5 + q * (2.f / 7 + q * (2.f / 9)))));
}

// For |y| < 87: e^y = 2^k e^r, with the whole number k that makes |r| least.
DSRF_INLINE float exponential(float y) {
  const int32_t biased = int32_t(y * (1 / kLog2) + 127.5f);
  const float r = y - float(biased - 127) * kLog2;
  const float tail = 1.f / 24 + r * (1.f / 120 + r * (1.f / 720 + r * (1.f / 5040)));
  return same_bits<float>(biased << 23) * (1 + r * (1 + r * (1.f / 2 + r * (1.f / 6 + r * tail))));
}

// For a base in [1e-30, 1e30] and an exponent in [-1, 1].
DSRF_INLINE float power(float base, float exponent) { return exponential(exponent * logarithm(base)); }
DSRF_INLINE double power(double base, double exponent) { return pow(base, exponent); }

// The point at `turns` in [0, 1] round the unit circle, from whole quarter turns and a rest within an eighth.
DSRF_INLINE void on_circle(float turns, float& x, float& y) {
  const int32_t quarters = int32_t(4 * turns + 0.5f);
  const float a = (4 * turns - float(quarters)) * 1.57079633f, q = a * a;
  const float sine = a * (1 + q * (-1.f / 6 + q * (1.f / 120 + q * (-1.f / 5040 + q * (1.f / 362880)))));
  const float cosine = 1 + q * (-1.f / 2 + q * (1.f / 24 + q * (-1.f / 720 + q * (1.f / 40320))));
  x = (quarters & 1 ? sine : cosine) * float(1 - ((quarters + 1) & 2));
  y = (quarters & 1 ? cosine : sine) * float(1 - (quarters & 2));
}

}  // namespace dsrf

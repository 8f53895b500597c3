// `sirs` alone, written by hand: its rates are literals, delays are two steps or more, and there are no statuses.
// `Real` is a vector register on a CPU and a double in a GPU thread. `given` has these rows for each group of lanes.

enum { gain_row, latest_row, first_latest_row, permanent_row, delay_row, weight_rows, rows = weight_rows + MODES };

struct State { Real s, i, r; };

INLINE State rates(State y, Real infections) {
  return {0.15 * y.s * (1 - y.s * (1. / 90)) - infections + 0.004 * y.r, infections - 0.335 * y.i, 0.2 * y.i - 0.039 * y.r};
}

INLINE State plus(State y, Real factor, State x) { return {y.s + factor * x.s, y.i + factor * x.i, y.r + factor * x.r}; }

// `weights`, `ring` and `out` hold a Real at every `STRIDE`-th place.
INLINE void march(const Real* given, PARKED Real* weights, Real* ring, Real* out) {
  const double decays[] = {DECAYS}, starts[] = {STARTS};
  const Real zero{}, gain = given[gain_row * STRIDE], permanent = given[permanent_row * STRIDE];
  const Real later = given[latest_row * STRIDE], back = given[delay_row * STRIDE];
  const Whole lag = WHOLE(back);
  const Real share = back - REAL(lag);
  Real latest = given[first_latest_row * STRIDE];
  State y = {zero + 50, zero + 5, zero + 50}, f = rates(y, 0.007 * y.s * y.i), earlier = f, modes[MODES];
  State level = plus(y, permanent / 2, f), known = level;
  UNROLL for (int m = 0; m < MODES; ++m) {
    weights[m * STRIDE] = given[(weight_rows + m) * STRIDE];
    modes[m] = plus({zero, zero, zero}, zero + starts[m], f);
    known = plus(known, weights[m * STRIDE], modes[m]);
  }
  for (int row = 0; row < RING; ++row) ring[2 * row * STRIDE] = y.s, ring[(2 * row + 1) * STRIDE] = y.i;
  Real far_s = y.s, far_i = y.i, near_s = y.s, near_i = y.i;

  for (int node = 1; node <= STEPS; ++node) {
    const Whole row = 2 * ((node + 1 - lag) & (RING - 1));
    const Real next_s = RECALL(ring, row), next_i = RECALL(ring, row + 1);
    const Real infections = 0.007 * (near_s + share * (far_s - near_s)) * (near_i + share * (far_i - near_i));
    known = plus(known, latest, f);
    const State guess = {2 * f.s - earlier.s, 2 * f.i - earlier.i, 2 * f.r - earlier.r};
    y = plus(known, gain, rates(plus(known, gain, guess), infections));
    earlier = f, f = rates(y, infections), latest = later;
    State sum = {zero, zero, zero};
    UNROLL for (int m = 0; m < MODES; ++m) {
      modes[m] = plus(earlier, zero + decays[m], modes[m]);
      sum = plus(sum, weights[m * STRIDE], modes[m]);
    }
    level = plus(level, permanent, f), known = plus(level, zero + 1, sum);
    ring[2 * (node & (RING - 1)) * STRIDE] = y.s, ring[(2 * (node & (RING - 1)) + 1) * STRIDE] = y.i;
    far_s = near_s, far_i = near_i, near_s = next_s, near_i = next_i;
  }
  *out = y.i;
}

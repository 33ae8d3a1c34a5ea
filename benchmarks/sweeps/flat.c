/* Algorithm 1 on x^24 from x_0 = 1, vectorized over the runs and spread over the cores. */
#include <math.h>

#define LANES 64

static inline double power_23(double x) {
    double x2 = x * x, x4 = x2 * x2, x8 = x4 * x4;
    return x8 * x8 * x4 * x2 * x;
}

void last_gaps(const double *step_sizes, double *gaps, int runs, int steps) {
#pragma omp parallel for
    for (int start = 0; start < runs; start += LANES) {
        int lanes = runs - start < LANES ? runs - start : LANES;
        const double *s = step_sizes + start;
        double x[LANES], v[LANES], half_mass[LANES];
        for (int i = 0; i < lanes; i++) {
            x[i] = 1, v[i] = 0, half_mass[i] = 0.5 / s[i];
        }
        for (int k = 0; k < steps; k++) {
#pragma omp simd
            for (int i = 0; i < lanes; i++) {
                double energy = power_23(x[i]) * x[i] + v[i] * v[i] * half_mass[i];
                double lead = (1 - sqrt(energy)) * v[i]; /* E_0 is 1. */
                v[i] = lead - s[i] * 24 * power_23(x[i] + lead);
                x[i] += v[i];
            }
        }
        for (int i = 0; i < lanes; i++) {
            gaps[start + i] = power_23(x[i]) * x[i];
        }
    }
}

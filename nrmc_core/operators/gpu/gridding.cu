// Interpolation of a periodic grid at scattered points, and its adjoint, spreading. WIDTH is the kernel's, in cells.
//
// The taps are real, so each coil's real and imaginary parts are just two channels. One thread serves one channel of
// one point, and neighbouring threads touch neighbouring floats.
//
//   grid       [slice, phase, read, lane], with one lane for each thread of a row
//   values     [point, channels]; the lanes are the channels from `first` on
//   positions  [3, points] in cells
//   weights    [points] factors of the values, or null
//   table      [1 << PHASE_BITS, WIDTH] the taps for each position between two cells

// The cells under the kernel along one axis, and their weights.
struct Taps {
    int first, length;
    float weights[WIDTH];

    // As `locate` in cpu/cells.py. A position that is not finite gets valid cells, and weights of NaN.
    __device__ Taps(float position, int cells, const float* table) : length(cells) {
        const Index phases = 1 << PHASE_BITS;
        const Index fixed = llrintf(fminf(fmaxf(position * phases, -1e18f), 1e18f)) - (WIDTH - 2) * (phases / 2);
        Index cell = fixed >> PHASE_BITS;
        if (cell < 0) cell += length;
        if (cell < 0 || cell >= length) cell = (cell % length + length) % length;  // Slow, and rarely needed.
        first = (int)cell;
        const float* row = table + (fixed & (phases - 1)) * WIDTH;
        const float zero_or_nan = position - position;
#pragma unroll
        for (int tap = 0; tap < WIDTH; ++tap) weights[tap] = row[tap] + zero_or_nan;
    }

    __device__ int cell(int tap) const { return first + tap < length ? first + tap : first + tap - length; }
};

// Calls `visit(offset in the grid, weight)` for this thread's lane of each cell under the kernel at `point`.
template <typename Visit>
__device__ inline void for_each_cell(Shape cells, const float* positions, Index points, Index point,
                                     const float* table, Visit visit) {
    const Taps z(positions[point], cells.depth, table);
    const Taps y(positions[points + point], cells.height, table);
    const Taps x(positions[2 * points + point], cells.width, table);
    const bool is_flat = cells.depth == 1;  // A single slice is not interpolated.
#pragma unroll
    for (int a = 0; a < WIDTH; ++a) {
        if (is_flat && a > 0) break;
#pragma unroll
        for (int b = 0; b < WIDTH; ++b) {
            const Index row = offset_in(cells, z.cell(a), y.cell(b), 0) * blockDim.x + threadIdx.x;
            const float across = (is_flat ? 1.0f : z.weights[a]) * y.weights[b];
#pragma unroll
            for (int c = 0; c < WIDTH; ++c) visit(row + x.cell(c) * (int)blockDim.x, across * x.weights[c]);
        }
    }
}

extern "C" __global__ void interpolate(const float* __restrict__ grid, Shape cells, float* __restrict__ values,
                                       Index channels, Index first, const float* __restrict__ positions, Index points,
                                       const float* __restrict__ weights, const float* __restrict__ table) {
    const Index point = item_of_thread();
    if (point >= points) return;
    float total = 0;
    for_each_cell(cells, positions, points, point, table, [&](Index at, float tap) { total += grid[at] * tap; });
    values[point * channels + first + threadIdx.x] = weights ? total * weights[point] : total;
}

// Adds to the grid. The points share cells, so the sums are atomic, and their rounding varies from run to run.
extern "C" __global__ void spread(float* __restrict__ grid, Shape cells, const float* __restrict__ values,
                                  Index channels, Index first, const float* __restrict__ positions, Index points,
                                  const float* __restrict__ weights, const float* __restrict__ table) {
    const Index point = item_of_thread();
    if (point >= points) return;
    const float value = values[point * channels + first + threadIdx.x] * (weights ? weights[point] : 1.0f);
    for_each_cell(cells, positions, points, point, table,
                  [&](Index at, float tap) { atomicAdd(grid + at, value * tap); });
}

// Interpolation of a periodic grid at scattered points, and its adjoint, spreading. WIDTH is the kernel's, in cells.
//
// The taps are real, so the real and imaginary parts of a number are gridded apart. PARTS is 2 for complex numbers, and
// 1 for real ones. The blocks are laid out along the points, and then along the grid's channels.
//
//   grid       [channel, slice, phase, read, PARTS]
//   values     [point, channels, PARTS], of which the grid's channels start at `first`
//   positions  [3, points] in cells
//   weights    [points] factors of the values, or null
//   table      [1 << PHASE_BITS, WIDTH] the taps for each position between two cells

// The cells under the kernel along one axis, and their weights.
struct Taps {
    int first, length;
    const float* weights;
    float zero_or_nan;

    // As `locate` in cpu/cells.py. A position that is not finite gets valid cells, and weights of NaN.
    __device__ Taps(float position, int cells, const float* table) : length(cells), zero_or_nan(position - position) {
        const Index phases = 1 << PHASE_BITS;
        const Index fixed = llrintf(fminf(fmaxf(position * phases, -1e18f), 1e18f)) - (WIDTH - 2) * (phases / 2);
        Index cell = fixed >> PHASE_BITS;
        if (cell < 0) cell += length;
        if (cell < 0 || cell >= length) cell = (cell % length + length) % length;  // Slow, and rarely needed.
        first = (int)cell;
        weights = table + (fixed & (phases - 1)) * WIDTH;
    }

    __device__ int cell(int tap) const { return first + tap < length ? first + tap : first + tap - length; }
    __device__ float weight(int tap) const { return weights[tap] + zero_or_nan; }
};

// Calls `visit(offset in cells, weight)` for each row of this block's channel that lies under the kernel at `point`.
template <typename Visit>
__device__ inline void for_each_row(Shape cells, const float* positions, Index points, Index point, const float* table,
                                    Visit visit) {
    const Taps z(positions[point], cells.depth, table);
    const Taps y(positions[points + point], cells.height, table);
    const bool is_flat = cells.depth == 1;  // A single slice is not interpolated.
#pragma unroll
    for (int a = 0; a < WIDTH; ++a) {
        if (is_flat && a > 0) break;
#pragma unroll
        for (int b = 0; b < WIDTH; ++b) {
            const Index row = blockIdx.y * size_of(cells) + offset_in(cells, z.cell(a), y.cell(b), 0);
            visit(row, (is_flat ? 1.0f : z.weight(a)) * y.weight(b));
        }
    }
}

// A point has one lane for each part.
extern "C" __global__ void interpolate(const float* __restrict__ grid, Shape cells, float* __restrict__ values,
                                       Index channels, Index first, const float* __restrict__ positions, Index points,
                                       const float* __restrict__ weights, const float* __restrict__ table) {
    const Index point = item_of_thread();
    if (point >= points) return;
    const int part = threadIdx.x;
    const Taps x(positions[2 * points + point], cells.width, table);
    float total = 0;
    for_each_row(cells, positions, points, point, table, [&](Index row, float across) {
#pragma unroll
        for (int tap = 0; tap < WIDTH; ++tap)
            total += grid[(row + x.cell(tap)) * PARTS + part] * (across * x.weight(tap));
    });
    values[(point * channels + first + blockIdx.y) * PARTS + part] = weights ? total * weights[point] : total;
}

// Adds to the grid. The points share cells, so the sums are atomic, and their rounding varies from run to run.
//
// A point has one lane for each part of each tap along read. Those floats are neighbours in memory, so the GPU can
// add to them together.
extern "C" __global__ void spread(float* __restrict__ grid, Shape cells, const float* __restrict__ values,
                                  Index channels, Index first, const float* __restrict__ positions, Index points,
                                  const float* __restrict__ weights, const float* __restrict__ table) {
    const Index point = item_of_thread();
    if (point >= points) return;
    const int tap = threadIdx.x / PARTS, part = threadIdx.x % PARTS;
    const Taps x(positions[2 * points + point], cells.width, table);
    const float scale = x.weight(tap) * (weights ? weights[point] : 1.0f);
    const float value = values[(point * channels + first + blockIdx.y) * PARTS + part] * scale;
    for_each_row(cells, positions, points, point, table, [&](Index row, float across) {
        atomicAdd(grid + (row + x.cell(tap)) * PARTS + part, value * across);
    });
}

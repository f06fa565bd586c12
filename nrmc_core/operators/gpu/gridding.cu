// Interpolation of a periodic grid at scattered points, and its adjoint, spreading. WIDTH is the kernel's, in cells.
//
// The taps are real, so the real and imaginary parts of a number are gridded apart. PARTS is 2 for complex numbers, and
// 1 for real ones. The blocks are laid out along the points, and then along the grid's channels.
//
//   grid       [channel, slice, phase, read, PARTS]; a single slice is not interpolated
//   values     [point, channels, PARTS], of which the grid's channels start at `first`
//   positions  [3, points] in cells
//   weights    [points] factors of the values, or null
//   table      [1 << PHASE_BITS, WIDTH] the taps for each position between two cells

// The cells under the kernel along one axis, and their weights.
struct Taps {
    int first, length;
    const float* weights;
    float zero_or_nan;

    // As `locate` in cpu/cells.py. Any position gets valid cells, and one that is not finite gets weights of NaN.
    __device__ Taps(float position, int cells, const float* table) : length(cells), zero_or_nan(position - position) {
        const int phases = 1 << PHASE_BITS;
        const int fixed = (int)rintf(fminf(fmaxf(position * phases, -2e9f), 2e9f)) - (WIDTH - 2) * (phases / 2);
        first = fixed >> PHASE_BITS;
        if (first < 0) first += length;
        if (first < 0 || first >= length) first = (first % length + length) % length;  // Slow, and rarely needed.
        weights = table + (fixed & (phases - 1)) * WIDTH;
    }

    __device__ int cell(int tap) const { return first + tap < length ? first + tap : first + tap - length; }
    __device__ float weight(int tap) const { return length == 1 ? 1.0f : weights[tap] + zero_or_nan; }

    // The one tap for which `first + tap` leaves this remainder when it is divided by WIDTH.
    __device__ int tap_with(int remainder) const {
        const int tap = remainder - (int)((unsigned)first % WIDTH);
        return tap < 0 ? tap + WIDTH : tap;
    }
};

// Calls `visit(a, b)` for each row of cells under the kernel, where a counts along slice and b along phase.
template <typename Visit>
__device__ inline void for_each_row(Shape cells, Visit visit) {
#pragma unroll
    for (int a = 0; a < WIDTH; ++a) {
        if (cells.depth == 1 && a > 0) break;
#pragma unroll
        for (int b = 0; b < WIDTH; ++b) visit(a, b);
    }
}

// An item is a point, with one lane for each part.
extern "C" __global__ void interpolate(const float* __restrict__ grid, Shape cells, float* __restrict__ values,
                                       Index channels, Index first, const float* __restrict__ positions, Index points,
                                       const float* __restrict__ weights, const float* __restrict__ table) {
    const Index point = item_of_thread();
    if (point >= points) return;
    const int part = threadIdx.x;
    const Taps z(positions[point], cells.depth, table);
    const Taps y(positions[points + point], cells.height, table);
    const Taps x(positions[2 * points + point], cells.width, table);
    grid += blockIdx.y * size_of(cells) * PARTS + part;
    float total = 0;
    for_each_row(cells, [&](int a, int b) {
        const float* row = grid + offset_in(cells, z.cell(a), y.cell(b), 0) * PARTS;
        float along = 0;
#pragma unroll
        for (int c = 0; c < WIDTH; ++c) along += row[x.cell(c) * PARTS] * x.weight(c);
        total += along * (z.weight(a) * y.weight(b));
    });
    values[(point * channels + first + blockIdx.y) * PARTS + part] = weights ? total * weights[point] : total;
}

// Adds to the grid. The points share cells, so the sums are atomic, and their rounding varies from run to run.
//
// Atomic sums bound the speed, and Romein's gridding (2012) needs fewer. An item is a run of RUN points. Wherever the
// kernel lies, it covers exactly one cell with given remainders of its indices by WIDTH. Each such cell has its own sum
// in a register, which goes to the grid only when the kernel moves off that cell. There is one lane for each part of
// each remainder along read, so that neighbouring threads add to neighbouring floats.
extern "C" __global__ void spread(float* __restrict__ grid, Shape cells, const float* __restrict__ values,
                                  Index channels, Index first, const float* __restrict__ positions, Index points,
                                  const float* __restrict__ weights, const float* __restrict__ table) {
    const Index start = item_of_thread() * RUN, stop = start + RUN < points ? start + RUN : points;
    const int remainder = threadIdx.x / PARTS, part = threadIdx.x % PARTS;
    grid += blockIdx.y * size_of(cells) * PARTS + part;

    float sums[WIDTH][WIDTH] = {};
    int planes[WIDTH] = {}, places[WIDTH] = {};  // The cell of sums[a][b] is at places[b] in the slice planes[a].
    auto flush = [&](int a, int b) {
        if (sums[a][b] != 0) atomicAdd(grid + offset_in(cells, planes[a], 0, places[b]) * PARTS, sums[a][b]);
        sums[a][b] = 0;
    };
    for (Index point = start; point < stop; ++point) {
        const Taps z(positions[point], cells.depth, table);
        const Taps y(positions[points + point], cells.height, table);
        const Taps x(positions[2 * points + point], cells.width, table);
        const int c = x.tap_with(remainder);
        const float scale = x.weight(c) * (weights ? weights[point] : 1.0f);
        const float value = values[(point * channels + first + blockIdx.y) * PARTS + part] * scale;
        int next_planes[WIDTH], next_places[WIDTH];
        float by_plane[WIDTH], by_place[WIDTH];
#pragma unroll
        for (int each = 0; each < WIDTH; ++each) {
            const int a = z.tap_with(each), b = y.tap_with(each);
            next_planes[each] = z.cell(a), next_places[each] = y.cell(b) * cells.width + x.cell(c);
            by_plane[each] = z.weight(a), by_place[each] = value * y.weight(b);
        }
        for_each_row(cells, [&](int a, int b) {
            if (next_planes[a] != planes[a] || next_places[b] != places[b]) flush(a, b);
            sums[a][b] += by_plane[a] * by_place[b];
        });
#pragma unroll
        for (int each = 0; each < WIDTH; ++each) planes[each] = next_planes[each], places[each] = next_places[each];
    }
    for_each_row(cells, flush);
}

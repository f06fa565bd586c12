// From an image to the zero-padded grid of a group of coils, and the adjoint.
//
// Voxel n / 2 of each axis goes to cell 0, where the FFT has its origin, and the voxels before it go to the grid's end.
// The blocks are laid out along read, phase and slice.
//
//   image   [slice, phase, read]
//   grid    [coil of the group, slice, phase, read]
//   maps    [slice, phase, read, coils], of which the group starts at `first`; or null, for one uniform coil
//   scales  the deapodisation along slice, then phase, then read

// Negative for a cell of the padding.
__device__ inline int voxel_at(int cell, int voxels, int cells) {
    return (cell < voxels - voxels / 2 ? cell : cell - cells) + voxels / 2;
}

__device__ inline int cell_at(int voxel, int voxels, int cells) {
    return voxel < voxels / 2 ? voxel - voxels / 2 + cells : voxel - voxels / 2;
}

__device__ inline float deapodisation(const float* scales, Shape voxels, int z, int y, int x) {
    return scales[z] * scales[voxels.depth + y] * scales[voxels.depth + voxels.height + x];
}

// One thread serves all coils of a cell. It writes the zeros too, which saves a pass over the grid.
extern "C" __global__ void expand(const float2* __restrict__ image, Shape voxels, float2* __restrict__ grid,
                                  Shape cells, Index group, const float2* __restrict__ maps, Index coils, Index first,
                                  const float* __restrict__ scales) {
    const Index column = item_of_thread();
    if (column >= cells.width) return;
    const int z = voxel_at(blockIdx.z, voxels.depth, cells.depth);
    const int y = voxel_at(blockIdx.y, voxels.height, cells.height);
    const int x = voxel_at(column, voxels.width, cells.width);
    const bool is_inside = z >= 0 && y >= 0 && x >= 0;
    const Index voxel = offset_in(voxels, z, y, x), cell = offset_in(cells, blockIdx.z, blockIdx.y, column);
    const float2 value = is_inside ? image[voxel] : float2{0, 0};
    const float scale = is_inside ? deapodisation(scales, voxels, z, y, x) : 0;
    for (Index coil = 0; coil < group; ++coil) {
        const float2 map = is_inside && maps ? maps[voxel * coils + first + coil] : float2{1, 0};
        grid[coil * size_of(cells) + cell] = {(value.x * map.x - value.y * map.y) * scale,
                                              (value.y * map.x + value.x * map.y) * scale};
    }
}

// Adds to the image. One thread sums the coils of each voxel, so no two write to the same place.
extern "C" __global__ void combine(float2* __restrict__ image, Shape voxels, const float2* __restrict__ grid,
                                   Shape cells, Index group, const float2* __restrict__ maps, Index coils, Index first,
                                   const float* __restrict__ scales) {
    const Index x = item_of_thread();
    if (x >= voxels.width) return;
    const int z = blockIdx.z, y = blockIdx.y;
    const Index voxel = offset_in(voxels, z, y, x);
    const Index cell = offset_in(cells, cell_at(z, voxels.depth, cells.depth), cell_at(y, voxels.height, cells.height),
                                 cell_at(x, voxels.width, cells.width));
    float2 total = {0, 0};
    for (Index coil = 0; coil < group; ++coil) {
        const float2 value = grid[coil * size_of(cells) + cell];
        const float2 map = maps ? maps[voxel * coils + first + coil] : float2{1, 0};
        total.x += value.x * map.x + value.y * map.y;
        total.y += value.y * map.x - value.x * map.y;
    }
    const float scale = deapodisation(scales, voxels, z, y, x);
    image[voxel] = {image[voxel].x + total.x * scale, image[voxel].y + total.y * scale};
}

// What all kernels share. `launch.py` puts this before each source, and defines PHASE_BITS.

// Offsets need 64 bits: the grid of a 512-cubed image with eight coils holds over four billion floats.
typedef long long Index;

// The sizes of a volume along slice, phase and read.
struct Shape {
    int depth, height, width;
};

// A block has one row of threads for each of several neighbouring items, such as samples or cells. The threads of a
// row, its lanes, share that item's work. The last block may overhang the items.
__device__ inline Index item_of_thread() { return (Index)blockIdx.x * blockDim.y + threadIdx.y; }

__device__ inline Index size_of(Shape shape) { return (Index)shape.depth * shape.height * shape.width; }

__device__ inline Index offset_in(Shape shape, Index z, Index y, Index x) {
    return (z * shape.height + y) * shape.width + x;
}

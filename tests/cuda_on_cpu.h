// As much of CUDA as the kernels use, for a C++ compiler. A launch runs their threads one after another.

#include <math.h>

#include <string>
#include <type_traits>
#include <utility>

#define __global__
#define __device__

struct alignas(8) float2 {
    float x, y;
};

static struct {
    unsigned x, y, z;
} blockIdx, blockDim, threadIdx;

inline void atomicAdd(float* address, float value) { *address += value; }

// The name that cuda_on_cpu.py gives to an argument of this type.
template <typename Type>
std::string name_of() {
    using Bare = std::remove_cv_t<std::remove_pointer_t<Type>>;
    const char* kind = std::is_same_v<Bare, float2>     ? "c"
                       : std::is_floating_point_v<Bare> ? "f"
                       : std::is_integral_v<Bare>       ? "i"
                                                        : "V";
    return kind + std::to_string(sizeof(Bare)) + (std::is_pointer_v<Type> ? "* " : " ");
}

template <typename... Types>
std::string signature_of(void (*)(Types...)) {
    return (name_of<Types>() + ...);
}

// As with the driver, `arguments` holds the address of each argument's bytes. `blocks` holds their counts along
// x and y, and then the range to run along z.
template <typename... Types, size_t... at>
void run(void (*kernel)(Types...), const unsigned* blocks, const unsigned* threads, void** arguments,
         std::index_sequence<at...>) {
    blockDim = {threads[0], threads[1], threads[2]};
    for (blockIdx.z = blocks[2]; blockIdx.z < blocks[3]; ++blockIdx.z)
        for (blockIdx.y = 0; blockIdx.y < blocks[1]; ++blockIdx.y)
            for (blockIdx.x = 0; blockIdx.x < blocks[0]; ++blockIdx.x)
                for (threadIdx.z = 0; threadIdx.z < threads[2]; ++threadIdx.z)
                    for (threadIdx.y = 0; threadIdx.y < threads[1]; ++threadIdx.y)
                        for (threadIdx.x = 0; threadIdx.x < threads[0]; ++threadIdx.x)
                            kernel(*static_cast<Types*>(arguments[at])...);
}

template <typename... Types>
constexpr auto indices_of(void (*)(Types...)) {
    return std::index_sequence_for<Types...>();
}

#define EXPORT(kernel)                                                                                \
    extern "C" const char* signature_##kernel() {                                                     \
        static const std::string signature = signature_of(kernel);                                    \
        return signature.c_str();                                                                     \
    }                                                                                                 \
    extern "C" void launch_##kernel(const unsigned* blocks, const unsigned* threads, void** arguments) { \
        run(kernel, blocks, threads, arguments, indices_of(kernel));                                  \
    }

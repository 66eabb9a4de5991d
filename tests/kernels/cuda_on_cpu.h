// Runs CUDA source on the CPU: a real thread for each thread of a block, a real barrier, one block at a time.
#include <barrier>
#include <cmath>
#include <thread>
#include <utility>
#include <vector>

using std::fabs;
using std::sqrt;

struct Index { int x, y; };
static thread_local Index threadIdx, blockIdx;
static Index gridDim;
static std::barrier<>* block_barrier;

#define __global__
#define __device__
#define __shared__ static
#define __syncthreads() block_barrier->arrive_and_wait()

// As CUDA does, take a pointer to each argument's bytes.
template <typename... Arguments>
void launch(void (*kernel)(Arguments...), int columns, int rows, int threads, void** values) {
    gridDim = {columns, rows};
    std::barrier<> barrier(threads);
    block_barrier = &barrier;
    std::vector<std::jthread> pool;
    for (int t = 0; t < threads; ++t)
        pool.emplace_back([&, t] {
            for (int block = 0; block < columns * rows; ++block) {
                threadIdx = {t, 0};
                blockIdx = {block % columns, block / columns};
                [&]<std::size_t... I>(std::index_sequence<I...>) {
                    kernel(*static_cast<Arguments*>(values[I])...);
                }(std::index_sequence_for<Arguments...>{});
                barrier.arrive_and_wait();
            }
        });
}

#define EXPORT(name) \
    extern "C" void launch_##name(int x, int y, int threads, void** values) { launch(name, x, y, threads, values); }

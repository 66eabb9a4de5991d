// The direct filter on a GPU. REAL (float or double), THREADS, TILE and CHUNK are set by the host.
//
// Points are stored one axis after another (points[axis * count + i]), so neighbouring threads read neighbouring
// addresses. A block owns a slice of the points and a tile of queries, which it keeps in shared memory: each point
// is read once for TILE queries. Since the points too are spread over blocks, a single query still fills the device.

#define HUGE_VALUE ((REAL)(sizeof(REAL) == 4 ? 3.0e38 : 1.7e308))

// Squared distances from point i to `width` queries. Every thread of the block must call this, for the barriers.
template <int WIDTH>
__device__ void squared_distances(const REAL* points, int count, int dimension, int i, const REAL* queries,
                                  long long query_step, long long axis_step, int width, REAL* shared, REAL* sums) {
    for (int t = 0; t < WIDTH; ++t) sums[t] = 0;
    for (int first = 0; first < dimension; first += CHUNK) {
        const int axes = dimension - first < CHUNK ? dimension - first : CHUNK;
        __syncthreads();
        for (int e = threadIdx.x; e < WIDTH * axes; e += THREADS) {
            const int t = e / axes, j = e % axes;
            shared[j * WIDTH + t] = t < width ? queries[t * query_step + (first + j) * axis_step] : (REAL)0;
        }
        __syncthreads();
        if (i < count) {
            for (int j = 0; j < axes; ++j) {
                const REAL p = points[(long long)(first + j) * count + i];
                for (int t = 0; t < WIDTH; ++t) {
                    const REAL step = p - shared[j * WIDTH + t];
                    sums[t] += step * step;
                }
            }
        }
    }
}

// The least `value` in the block. THREADS is a power of two.
__device__ REAL block_minimum(REAL value, REAL* shared) {
    __syncthreads();
    shared[threadIdx.x] = value;
    for (int half = THREADS / 2; half > 0; half /= 2) {
        __syncthreads();
        if (threadIdx.x < half && shared[threadIdx.x + half] < shared[threadIdx.x])
            shared[threadIdx.x] = shared[threadIdx.x + half];
    }
    __syncthreads();
    return shared[0];
}

// Differences, cones and their reduction in one pass. For each query and slice of the points,
// out[(query * slices + slice) * 2] = min(x + gamma d), and the next entry = min(-x + gamma d).
template <int WIDTH>
__device__ void cones(const REAL* points, const REAL* targets, int count, int dimension, const REAL* queries,
                      int query_count, REAL gamma, REAL* out) {
    __shared__ REAL tile[WIDTH * CHUNK];
    __shared__ REAL scratch[THREADS];
    const int first = blockIdx.y * WIDTH;
    const int width = query_count - first < WIDTH ? query_count - first : WIDTH;
    REAL up[WIDTH], down[WIDTH], sums[WIDTH];
    for (int t = 0; t < WIDTH; ++t) up[t] = down[t] = HUGE_VALUE;
    for (int base = blockIdx.x * THREADS; base < count; base += gridDim.x * THREADS) {
        const int i = base + threadIdx.x;
        squared_distances<WIDTH>(points, count, dimension, i, queries + (long long)first * dimension, dimension, 1,
                                 width, tile, sums);
        if (i < count) {
            const REAL x = targets[i];
            for (int t = 0; t < WIDTH; ++t) {
                const REAL rise = gamma * sqrt(sums[t]);
                if (rise + x < up[t]) up[t] = rise + x;
                if (rise - x < down[t]) down[t] = rise - x;
            }
        }
    }
    for (int t = 0; t < WIDTH; ++t) {
        if (t >= width) break;
        const REAL least_up = block_minimum(up[t], scratch), least_down = block_minimum(down[t], scratch);
        if (threadIdx.x == 0) {
            REAL* cell = out + ((long long)(first + t) * gridDim.x + blockIdx.x) * 2;
            cell[0] = least_up;
            cell[1] = least_down;
        }
    }
}

extern "C" __global__ void bounds_many(const REAL* points, const REAL* targets, int count, int dimension,
                                       const REAL* queries, int query_count, REAL gamma, REAL* out) {
    cones<TILE>(points, targets, count, dimension, queries, query_count, gamma, out);
}

extern "C" __global__ void bounds_one(const REAL* points, const REAL* targets, int count, int dimension,
                                      const REAL* queries, int query_count, REAL gamma, REAL* out) {
    cones<1>(points, targets, count, dimension, queries, query_count, gamma, out);
}

// out[block] = the largest (|x_i - x_j| - 2 epsilon)/|p_i - p_j| with i in the block's tile and j from there on.
extern "C" __global__ void steepest(const REAL* points, const REAL* targets, int count, int dimension,
                                    int first_row, REAL epsilon, REAL* out) {
    __shared__ REAL tile[TILE * CHUNK];
    __shared__ REAL scratch[THREADS];
    const int first = first_row + blockIdx.x * TILE;
    const int width = count - first < TILE ? count - first : TILE;
    REAL best = 0, sums[TILE];
    for (int base = first / THREADS * THREADS; base < count; base += THREADS) {
        const int j = base + threadIdx.x;
        squared_distances<TILE>(points, count, dimension, j, points + first, 1, count, width, tile, sums);
        for (int t = 0; t < TILE; ++t) {
            if (j >= count || t >= width) break;
            const REAL excess = fabs(targets[j] - targets[first + t]) - 2 * epsilon;
            if (excess > 0 && excess > best * sqrt(sums[t])) best = excess / sqrt(sums[t]);
        }
    }
    best = -block_minimum(-best, scratch);
    if (threadIdx.x == 0) out[blockIdx.x] = best;
}

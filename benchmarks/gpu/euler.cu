// Euler's rule for dX = (forcing(t) + pull X) dt + dW, with one thread for each coordinate of each path.
// The state stays in a register, so no sampler that passes through memory can be quicker.

// Philox-4x32 with ten rounds (Salmon et al., 2011), which hashes four words in place.
__device__ inline void philox(unsigned int word[4]) {
    unsigned int key[2] = {0u, 0u};
    for (int round = 0; round < 10; round++) {
        unsigned long long first = 0xD2511F53ull * word[0];
        unsigned long long second = 0xCD9E8D57ull * word[2];
        word[0] = (unsigned int)(second >> 32) ^ word[1] ^ key[0];
        word[1] = (unsigned int)second;
        word[2] = (unsigned int)(first >> 32) ^ word[3] ^ key[1];
        word[3] = (unsigned int)first;
        key[0] += 0x9E3779B9u;
        key[1] += 0xBB67AE85u;
    }
}

// A uniform number in (0, 1), from a word's top 23 bits.
__device__ inline float uniform(unsigned int word) { return ((word >> 9) + 0.5f) / 8388608.0f; }

// `steps` is a multiple of four, since one hash gives four normals by the Box-Muller transform.
extern "C" __global__ void euler(float* ends, unsigned int count, const float* forcing, float pull, int steps) {
    unsigned int index = blockIdx.x * blockDim.x + threadIdx.x;
    if (index >= count) return;
    float dt = 1.0f / steps;
    float x = 0.0f;
    for (int step = 0; step < steps; step += 4) {
        unsigned int word[4] = {index, (unsigned int)step, 0u, 0u};
        philox(word);
        for (int pair = 0; pair < 4; pair += 2) {
            float radius = sqrtf(fmaxf(-2.0f * dt * __logf(uniform(word[pair])), 0.0f));
            float angle = 6.2831853f * uniform(word[pair + 1]);
            x += (forcing[step + pair] + pull * x) * dt + radius * __cosf(angle);
            x += (forcing[step + pair + 1] + pull * x) * dt + radius * __sinf(angle);
        }
    }
    ends[index] = x;
}

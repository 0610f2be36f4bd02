/* A stand-in for libcuda, so that Triton's own compiler and launcher run with no GPU. */
#include <stdint.h>

typedef void (*Hook)(unsigned programs, unsigned threads, uint64_t function, void **parameters);
static Hook hook;
static uint64_t functions;

void set_hook(Hook given) { hook = given; }

int cuLaunchKernelEx(unsigned *config, uint64_t function, void **parameters, void **extra) {
    if (hook) hook(config[0], config[3], function, parameters);
    return 0;
}

int cuCtxGetCurrent(void **context) { *context = (void *)1; return 0; }
int cuCtxGetDevice(int *device) { *device = 0; return 0; }
int cuDeviceGet(int *device, int index) { *device = 0; return 0; }
int cuDeviceGetAttribute(int *value, int which, int device) { *value = 232448; return 0; }
int cuDriverGetVersion(int *version) { *version = 13000; return 0; }
int cuFuncGetAttribute(int *value, int which, void *f) { *value = which ? 0 : 1024; return 0; }
int cuGetErrorString(int error, char **text) { *text = "stub"; return 0; }
int cuModuleGetFunction(uint64_t *f, void *module, char *name) { *f = ++functions; return 0; }
int cuModuleLoadData(void **module, void *image) { *module = (void *)1; return 0; }
int cuPointerGetAttribute(uint64_t *out, int which, uint64_t pointer) { *out = pointer; return 0; }

#define SUCCEEDS(name) int name() { return 0; }
SUCCEEDS(cuCtxGetLimit) SUCCEEDS(cuCtxSetCurrent) SUCCEEDS(cuCtxSetLimit)
SUCCEEDS(cuDevicePrimaryCtxRetain) SUCCEEDS(cuFuncSetAttribute) SUCCEEDS(cuFuncSetCacheConfig)
SUCCEEDS(cuInit) SUCCEEDS(cuModuleUnload) SUCCEEDS(cuOccupancyMaxActiveClusters)
SUCCEEDS(cuStreamIsCapturing)

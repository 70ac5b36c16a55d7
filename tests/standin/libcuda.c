// The calls of the CUDA driver that Triton's launcher makes. Device memory is host memory.
// A launch goes to `standin_on_launch`, or nowhere if that is null.

#include <cuda.h>
#include <stdint.h>

int standin_processors;
int standin_shared_bytes;
int64_t standin_launches;
int (*standin_on_launch)(CUfunction function, CUstream stream, unsigned grid_x, unsigned grid_y,
                         unsigned grid_z, unsigned threads, unsigned shared_bytes, void **params);

enum { MAX_THREADS = 1024, MAX_GRID_YZ = 65535, WARP_SIZE = 32 };
static uintptr_t last_function;

CUresult cuLaunchKernelEx(const CUlaunchConfig *config, CUfunction function, void **params,
                          void **extra) {
  if (config->gridDimY > MAX_GRID_YZ || config->gridDimZ > MAX_GRID_YZ ||
      config->blockDimX > MAX_THREADS || config->sharedMemBytes > standin_shared_bytes)
    return CUDA_ERROR_INVALID_VALUE;
  standin_launches++;
  if (!standin_on_launch) return CUDA_SUCCESS;
  int failed = standin_on_launch(function, config->hStream, config->gridDimX, config->gridDimY,
                                 config->gridDimZ, config->blockDimX, config->sharedMemBytes, params);
  return failed ? CUDA_ERROR_LAUNCH_FAILED : CUDA_SUCCESS;
}

CUresult cuDeviceGetAttribute(int *value, CUdevice_attribute attribute, CUdevice device) {
  switch (attribute) {
    case CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT:
      *value = standin_processors;
      break;
    case CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_BLOCK_OPTIN:
    case CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_MULTIPROCESSOR:
      *value = standin_shared_bytes;
      break;
    case CU_DEVICE_ATTRIBUTE_WARP_SIZE:
      *value = WARP_SIZE;
      break;
    default:
      *value = 0;
  }
  return CUDA_SUCCESS;
}

CUresult cuFuncGetAttribute(int *value, CUfunction_attribute attribute, CUfunction function) {
  *value = attribute == CU_FUNC_ATTRIBUTE_MAX_THREADS_PER_BLOCK ? MAX_THREADS : 0;
  return CUDA_SUCCESS;
}

CUresult cuModuleLoadData(CUmodule *module, const void *image) {
  *module = (CUmodule)1;
  return CUDA_SUCCESS;
}

CUresult cuModuleGetFunction(CUfunction *function, CUmodule module, const char *name) {
  *function = (CUfunction)++last_function;
  return CUDA_SUCCESS;
}

CUresult cuPointerGetAttribute(void *value, CUpointer_attribute attribute, CUdeviceptr pointer) {
  if (attribute != CU_POINTER_ATTRIBUTE_DEVICE_POINTER) return CUDA_ERROR_NOT_SUPPORTED;
  *(CUdeviceptr *)value = pointer;
  return CUDA_SUCCESS;
}

CUresult cuCtxGetCurrent(CUcontext *context) {
  *context = (CUcontext)1;
  return CUDA_SUCCESS;
}

CUresult cuCtxGetDevice(CUdevice *device) {
  *device = 0;
  return CUDA_SUCCESS;
}

CUresult cuDeviceGet(CUdevice *device, int ordinal) {
  *device = ordinal;
  return CUDA_SUCCESS;
}

CUresult cuDriverGetVersion(int *version) {
  *version = CUDA_VERSION;
  return CUDA_SUCCESS;
}

CUresult cuGetErrorString(CUresult error, const char **text) {
  *text = error == CUDA_ERROR_INVALID_VALUE ? "invalid argument" : "refused by the stand-in GPU";
  return CUDA_SUCCESS;
}

// Settings that change nothing here.
CUresult cuCtxSetCurrent(CUcontext context) { return CUDA_SUCCESS; }
CUresult cuModuleUnload(CUmodule module) { return CUDA_SUCCESS; }
CUresult cuFuncSetCacheConfig(CUfunction function, CUfunc_cache config) { return CUDA_SUCCESS; }
CUresult cuFuncSetAttribute(CUfunction function, CUfunction_attribute attribute, int value) {
  return CUDA_SUCCESS;
}

// Triton links against these, but a launch does not call them.
CUresult cuCtxGetLimit(size_t *value, CUlimit limit) { return CUDA_ERROR_NOT_SUPPORTED; }
CUresult cuCtxSetLimit(CUlimit limit, size_t value) { return CUDA_ERROR_NOT_SUPPORTED; }
CUresult cuStreamIsCapturing(CUstream stream, CUstreamCaptureStatus *status) {
  return CUDA_ERROR_NOT_SUPPORTED;
}
CUresult cuDevicePrimaryCtxRetain(CUcontext *context, CUdevice device) {
  return CUDA_ERROR_NOT_SUPPORTED;
}
CUresult cuPointerGetAttributes(unsigned count, CUpointer_attribute *attributes, void **values,
                                CUdeviceptr pointer) {
  return CUDA_ERROR_NOT_SUPPORTED;
}

// Checked access to tensors. They arrive through DLPack, so the extension needs nothing of libtorch.
#pragma once

#include <pybind11/pybind11.h>

#include <algorithm>
#include <cstdint>
#include <initializer_list>
#include <stdexcept>
#include <string>
#include <type_traits>

namespace dsrf {

// The layout that DLPack fixes for the start of what a "dltensor" capsule points to.
struct Buffer {
  enum Device : int32_t { kCpu = 1, kCuda = 2 };
  enum Kind : uint8_t { kInteger = 0, kFloat = 2 };

  void* memory;
  int32_t device_type, device_index;
  int32_t rank;
  uint8_t kind, bits;
  uint16_t lanes;
  const int64_t *shape, *strides;
  uint64_t byte_offset;

  template <class T>
  bool holds() const {
    return kind == (std::is_integral_v<T> ? kInteger : kFloat) && bits == 8 * sizeof(T) && lanes == 1;
  }

  int64_t size(int axis) const {
    if (axis >= rank) throw std::invalid_argument("A tensor has too few axes for this kernel.");
    return shape[axis];
  }

  bool contiguous() const {
    if (!strides || std::count(shape, shape + rank, 0)) return true;
    int64_t expected = 1;
    for (int axis = rank - 1; axis >= 0; expected *= shape[axis--]) {
      if (shape[axis] > 1 && strides[axis] != expected) return false;
    }
    return true;
  }
};

inline std::string shape_text(const int64_t* begin, const int64_t* end) {
  std::string text;
  for (auto* size = begin; size != end; ++size) text += (size == begin ? "" : ", ") + std::to_string(*size);
  return "(" + text + ")";
}

// The values of `buffer`, once it is known to be a contiguous array of T with this shape, on the device of `first`.
template <class T>
T* checked(const Buffer& buffer, const char* name, std::initializer_list<int64_t> shape, const Buffer& first) {
  const auto refuse = [=](const std::string& need) { throw std::invalid_argument(name + (" must " + need + ".")); };
  if (!buffer.holds<T>()) refuse((std::is_integral_v<T> ? "be int" : "be float") + std::to_string(8 * sizeof(T)));
  const int64_t *begin = buffer.shape, *end = begin + buffer.rank;
  if (!std::equal(shape.begin(), shape.end(), begin, end)) {
    refuse("have shape " + shape_text(shape.begin(), shape.end()) + ", not " + shape_text(begin, end));
  }
  if (!buffer.contiguous()) refuse("be contiguous");
  if (buffer.device_type != first.device_type || buffer.device_index != first.device_index) {
    refuse("be on the same device as the first tensor");
  }
  return reinterpret_cast<T*>(static_cast<char*>(buffer.memory) + buffer.byte_offset);
}

// The start of DLPack's table of C functions, through which a tensor describes itself without making a capsule.
struct ExchangeTable {
  uint32_t major, minor;
  void *older_table, *allocate, *export_owned, *import_owned;
  int (*describe)(void* tensor, Buffer* buffer);
};

}  // namespace dsrf

// The buffer is only borrowed: the caller's argument keeps it alive for the call.
template <>
struct pybind11::detail::type_caster<dsrf::Buffer> {
  PYBIND11_TYPE_CASTER(dsrf::Buffer, const_name("Buffer"));

  bool load(handle source, bool) {
    if (PyCapsule_IsValid(source.ptr(), "dltensor")) {
      value = *static_cast<const dsrf::Buffer*>(PyCapsule_GetPointer(source.ptr(), "dltensor"));
      return true;
    }
    static const handle name = PyUnicode_InternFromString("__dlpack_c_exchange_api__");
    const object capsule = getattr(type::handle_of(source), name, none());
    if (!PyCapsule_IsValid(capsule.ptr(), "dlpack_exchange_api")) return false;
    const auto* table = static_cast<dsrf::ExchangeTable*>(PyCapsule_GetPointer(capsule.ptr(), "dlpack_exchange_api"));
    if (table->major != 1 || !table->describe) return false;
    if (table->describe(source.ptr(), &value) != 0) throw error_already_set();
    return true;
  }
};

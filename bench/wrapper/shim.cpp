//go:build pibench

// PiBench loads a C++ class, which Go cannot export. This one forwards to export.go.

#include <cstdint>
#include <vector>

#include "_cgo_export.h"
#include "tree_api.hpp"

namespace {

// cgo has no const. The Go side only reads keys and values.
char* bytes(const char* data) { return const_cast<char*>(data); }

class fluidkv_tree final : public tree_api {
 public:
  fluidkv_tree(uintptr_t handle, size_t record_size) : handle_(handle), record_size_(record_size) {}
  ~fluidkv_tree() override { fluidkvClose(handle_); }

  bool find(const char* key, size_t key_size, char* out) override {
    return fluidkvFind(handle_, bytes(key), key_size, out);
  }

  bool insert(const char* key, size_t key_size, const char* value, size_t value_size) override {
    return fluidkvInsert(handle_, bytes(key), key_size, bytes(value), value_size);
  }

  bool update(const char* key, size_t key_size, const char* value, size_t value_size) override {
    return fluidkvUpdate(handle_, bytes(key), key_size, bytes(value), value_size);
  }

  bool remove(const char* key, size_t key_size) override {
    return fluidkvRemove(handle_, bytes(key), key_size);
  }

  int scan(const char* key, size_t key_size, int count, char*& out) override {
    static thread_local std::vector<char> records;  // the caller's until its next scan
    records.resize(count > 0 ? count * record_size_ : 0);
    out = records.data();
    return fluidkvScan(handle_, bytes(key), key_size, out, records.size());
  }

 private:
  const uintptr_t handle_;
  const size_t record_size_;
};

}  // namespace

extern "C" tree_api* create_tree(const tree_options_t& options) {
  uintptr_t handle = fluidkvOpen(options.key_size, options.value_size, bytes(options.pool_path.c_str()), options.pool_size);
  if (handle == 0) return nullptr;
  return new fluidkv_tree(handle, options.key_size + options.value_size);
}

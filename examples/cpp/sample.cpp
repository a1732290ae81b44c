// Samples from a dsrf export with onnxruntime alone: sample MODEL.onnx COUNT OUT [NAME=FILE ...]
//
// A file holds raw values in the tensor's own type, row after row. `noise` is standard normal unless a file gives it.
#include <onnxruntime_cxx_api.h>

#include <algorithm>
#include <filesystem>
#include <fstream>
#include <iostream>
#include <map>
#include <random>
#include <stdexcept>
#include <string>
#include <vector>

namespace {

using Files = std::map<std::string, std::filesystem::path>;

size_t bytes_of(const Ort::Value& tensor) {
  const auto info = tensor.GetTensorTypeAndShapeInfo();
  switch (info.GetElementType()) {
    case ONNX_TENSOR_ELEMENT_DATA_TYPE_BOOL:
    case ONNX_TENSOR_ELEMENT_DATA_TYPE_UINT8:
      return info.GetElementCount();
    case ONNX_TENSOR_ELEMENT_DATA_TYPE_FLOAT:
    case ONNX_TENSOR_ELEMENT_DATA_TYPE_INT32:
      return 4 * info.GetElementCount();
    case ONNX_TENSOR_ELEMENT_DATA_TYPE_DOUBLE:
    case ONNX_TENSOR_ELEMENT_DATA_TYPE_INT64:
      return 8 * info.GetElementCount();
    default:
      throw std::runtime_error("A tensor has a type that this example does not know. Add it to bytes_of.");
  }
}

// The first axis of every input is the batch.
Ort::Value empty_input(const Ort::Session& session, size_t index, int64_t count, OrtAllocator* allocator) {
  const Ort::TypeInfo type = session.GetInputTypeInfo(index);
  const auto info = type.GetTensorTypeAndShapeInfo();
  std::vector<int64_t> shape = info.GetShape();
  shape.at(0) = count;
  if (*std::min_element(shape.begin(), shape.end()) < 1) {
    throw std::runtime_error("COUNT is below 1, or an input has a free axis, whose length you must set in empty_input.");
  }
  return Ort::Value::CreateTensor(allocator, shape.data(), shape.size(), info.GetElementType());
}

void fill(Ort::Value& tensor, const std::string& name, const Files& files) {
  const size_t size = bytes_of(tensor);
  if (const auto file = files.find(name); file != files.end()) {
    std::ifstream stream(file->second, std::ios::binary);
    if (std::filesystem::file_size(file->second) != size || !stream.read(tensor.GetTensorMutableData<char>(), size)) {
      throw std::runtime_error(file->second.string() + " must hold " + std::to_string(size) + " bytes for " + name + ".");
    }
  } else if (name == "noise") {
    std::mt19937 random(std::random_device{}());
    std::normal_distribution<float> normal;
    std::generate_n(tensor.GetTensorMutableData<float>(), size / sizeof(float), [&] { return normal(random); });
  } else {
    throw std::runtime_error("The model also takes " + name + ". Give it as " + name + "=FILE.");
  }
}

void sample(const std::filesystem::path& model, int64_t count, const std::filesystem::path& out, Files files) {
  Ort::Env environment;
  Ort::Session session(environment, model.c_str(), Ort::SessionOptions());
  Ort::AllocatorWithDefaultOptions allocator;

  Ort::IoBinding binding(session);
  std::vector<Ort::Value> inputs;  // They must outlive the run.
  for (size_t index = 0; index < session.GetInputCount(); ++index) {
    const std::string name = session.GetInputNameAllocated(index, allocator).get();
    fill(inputs.emplace_back(empty_input(session, index, count, allocator)), name, files);
    binding.BindInput(name.c_str(), inputs.back());
    files.erase(name);
  }
  if (!files.empty()) throw std::runtime_error("The model has no input called " + files.begin()->first + ".");
  binding.BindOutput(session.GetOutputNameAllocated(0, allocator).get(), allocator.GetInfo());
  session.Run(Ort::RunOptions(), binding);

  const Ort::Value samples = std::move(binding.GetOutputValues().front());
  if (!std::ofstream(out, std::ios::binary).write(samples.GetTensorData<char>(), bytes_of(samples)).flush()) {
    throw std::runtime_error("Cannot write " + out.string() + ".");
  }
  std::cout << out.string() << " has the shape";
  for (const int64_t side : samples.GetTensorTypeAndShapeInfo().GetShape()) std::cout << ' ' << side;
  std::cout << ".\n";
}

}  // namespace

int main(int argc, char** argv) try {
  if (argc < 4) throw std::runtime_error("Usage: sample MODEL.onnx COUNT OUT [NAME=FILE ...]");
  Files files;
  for (const std::string& argument : std::vector<std::string>(argv + 4, argv + argc)) {
    const size_t equals = argument.find('=');
    if (equals == std::string::npos) throw std::runtime_error(argument + " is not of the form NAME=FILE.");
    files[argument.substr(0, equals)] = argument.substr(equals + 1);
  }
  sample(argv[1], std::stoll(argv[2]), argv[3], files);
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}

cmake_minimum_required(VERSION 3.18)
project(dsrf_sample CXX)

# Microsoft's archives and conda-forge's package keep the headers in different folders.
find_path(ONNXRUNTIME_INCLUDE onnxruntime_cxx_api.h PATH_SUFFIXES onnxruntime onnxruntime/core/session REQUIRED)
find_library(ONNXRUNTIME onnxruntime REQUIRED)

add_executable(sample sample.cpp)
target_compile_features(sample PRIVATE cxx_std_17)
target_include_directories(sample SYSTEM PRIVATE ${ONNXRUNTIME_INCLUDE})
# A package may bring a newer C++ runtime than the compiler's, in the same folder.
get_filename_component(ONNXRUNTIME_FOLDER ${ONNXRUNTIME} DIRECTORY)
target_link_directories(sample PRIVATE ${ONNXRUNTIME_FOLDER})
target_link_libraries(sample PRIVATE ${ONNXRUNTIME})

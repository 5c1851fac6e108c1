cmake_minimum_required(VERSION 3.18)
project(grr_kernel LANGUAGES NONE)

include(CheckLanguage)
check_language(CXX)
if(NOT CMAKE_CXX_COMPILER)
  message(WARNING "No C++ compiler: grr_jax will rank with portable JAX.")
  return()
endif()
enable_language(CXX)

find_package(Python REQUIRED COMPONENTS Interpreter)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c
          "import importlib.util as u; print(u.find_spec('jaxlib').submodule_search_locations[0])"
  OUTPUT_VARIABLE JAXLIB_DIR OUTPUT_STRIP_TRAILING_WHITESPACE)

find_package(Threads REQUIRED)
add_library(grr_kernel MODULE handlers.cc)
target_include_directories(grr_kernel SYSTEM PRIVATE "${JAXLIB_DIR}/include")
target_compile_features(grr_kernel PRIVATE cxx_std_17)
target_link_libraries(grr_kernel PRIVATE Threads::Threads)
set_target_properties(grr_kernel PROPERTIES PREFIX "lib" SUFFIX ".so" CXX_VISIBILITY_PRESET hidden)
if(NOT MSVC)
  # A multiply-add fused in a vector loop but not in its scalar tail would part equal values.
  target_compile_options(grr_kernel PRIVATE -O3 -ffp-contract=off -fno-trapping-math)
endif()
install(TARGETS grr_kernel LIBRARY DESTINATION grr_jax/ranking)

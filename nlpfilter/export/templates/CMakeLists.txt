# A library and a self-test for each solver in this folder, and the example:
#   cmake -B build -DBUILD_SHARED_LIBS=ON && cmake --build build && ctest --test-dir build
# Another project can use add_subdirectory, and link with the target that has a solver's name.
cmake_minimum_required(VERSION 3.13)
project(exported_solvers C)

string(COMPARE EQUAL "${CMAKE_SOURCE_DIR}" "${CMAKE_CURRENT_SOURCE_DIR}" on_its_own)
if(on_its_own AND NOT CMAKE_BUILD_TYPE AND NOT CMAKE_C_FLAGS AND NOT MSVC)
  add_compile_options(-O2)
endif()
set(CMAKE_C_STANDARD 99)
set(CMAKE_WINDOWS_EXPORT_ALL_SYMBOLS ON)
enable_testing()

file(GLOB selftests RELATIVE "${CMAKE_CURRENT_SOURCE_DIR}" CONFIGURE_DEPENDS *-selftest.c)
string(REPLACE "-selftest.c" "" solvers "${selftests}")
foreach(solver IN LISTS solvers)
  add_library(${solver} ${solver}.c)
  target_include_directories(${solver} PUBLIC .)
  if(NOT MSVC)
    target_link_libraries(${solver} PUBLIC -lm)
  endif()
  if(on_its_own)
    add_executable(${solver}-selftest ${solver}-selftest.c)
    target_link_libraries(${solver}-selftest ${solver})
    add_test(NAME ${solver} COMMAND ${solver}-selftest)
  endif()
endforeach()

if(on_its_own)
  add_executable(example example.c)
  target_link_libraries(example ${solvers})
endif()

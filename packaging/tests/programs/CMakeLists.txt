cmake_minimum_required(VERSION 3.13)
project(consumer C CXX)

find_package(mymalloc ${WANTED_VERSION} REQUIRED)
add_compile_options(-Wall -Wextra -Werror)
add_link_options(-Wl,--as-needed)

foreach(library mymalloc static)
  foreach(language c cpp)
    add_executable(${language}_${library} indirect.${language})
    target_link_libraries(${language}_${library} PRIVATE mymalloc::${library})
  endforeach()
  # Finds the header through the target alone.
  add_executable(header_${library} threads_and_fork.c)
  target_link_libraries(header_${library} PRIVATE mymalloc::${library} -pthread)
endforeach()

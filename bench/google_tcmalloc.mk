# Builds Google's TCMalloc as a preloadable library. rivals.sh runs this in the folder of the crate
# libtcmalloc-sys, whose build script lists the sources.
LISTED := $(shell sed -n 's|^ *"\(c_src/.*/.*\)",$$|\1|p' build.rs)
# The crate's bridge to Rust gives way to the file that defines malloc.
OWN := c_src/tcmalloc/tcmalloc/tcmalloc.cc $(filter c_src/tcmalloc/%,$(LISTED))
ABSEIL := $(filter c_src/abseil-cpp/%,$(LISTED))
FLAGS := -std=c++17 -O3 -DNDEBUG -DTCMALLOC_INTERNAL_8K_PAGES -w -Ic_src/abseil-cpp -Ic_src/tcmalloc \
	-ftls-model=initial-exec -fPIC -fvisibility=hidden -fno-builtin-malloc -fno-builtin-free -pthread

google-tcmalloc.so: $(OWN:=.o) $(ABSEIL:=.o)
	$(CXX) -shared -pthread -Wl,-z,defs,-z,noexecstack $^ -o $@

# Of Abseil, only `base` is on the way of an allocation.
$(addsuffix .o,$(filter-out c_src/abseil-cpp/absl/base/%,$(ABSEIL))): FLAGS += -O1

%.o: % patched
	$(CXX) $(FLAGS) -c $< -o $@

# The crate's patch asks for huge pages, which TCMalloc expects everywhere.
patched:
	cat patches/tcmalloc/* | patch --quiet -p1 -d c_src/tcmalloc
	touch $@

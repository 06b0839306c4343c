/* mymalloc: the calls beyond <stdlib.h> and <malloc.h>. */

#ifndef MYMALLOC_H
#define MYMALLOC_H

/* Generated from src/abi by `make header`. Do not edit. */

#include <stddef.h>
#include <stdint.h>

/**
 * The outcome of a call: `MYMALLOC_OK`, or the mistake. A call that fails changes nothing.
 */
typedef enum mymalloc_status {
  /**
   * The call did what was asked.
   */
  MYMALLOC_OK = 0,
  /**
   * The block is already free.
   */
  MYMALLOC_DOUBLE_FREE = 1,
  /**
   * The pointer is inside a block, not at its start.
   */
  MYMALLOC_INTERIOR_POINTER = 2,
  /**
   * The pointer does not belong to this heap or arena.
   */
  MYMALLOC_FOREIGN_POINTER = 3,
  /**
   * A header or a free-list link has been overwritten.
   */
  MYMALLOC_CORRUPTED = 4,
  /**
   * A required argument is NULL or out of range.
   */
  MYMALLOC_INVALID_ARGUMENT = 5,
  /**
   * The buffer is larger than the format can describe.
   */
  MYMALLOC_BUFFER_TOO_LARGE = 6,
  /**
   * The buffer cannot hold a single block.
   */
  MYMALLOC_BUFFER_TOO_SMALL = 7,
  /**
   * The memory that the call needs is not available.
   */
  MYMALLOC_OUT_OF_MEMORY = 8,
  /**
   * A file could not be written; errno says why.
   */
  MYMALLOC_IO_ERROR = 9,
} mymalloc_status;

/**
 * Which free block serves a request.
 */
typedef enum mymalloc_policy {
  /**
   * The one at the lowest address that fits.
   */
  MYMALLOC_FIRST_FIT = 0,
  /**
   * A smallest one that fits.
   */
  MYMALLOC_BEST_FIT = 1,
} mymalloc_policy;

/**
 * A figure to read. An unknown key, or one that a heap does not keep, reads as 0.
 */
typedef enum mymalloc_stat_key {
  /**
   * The bytes in all blocks, used and free, headers included.
   */
  MYMALLOC_STAT_HEAP_BYTES = 0,
  /**
   * The usable bytes of the blocks that the program holds.
   */
  MYMALLOC_STAT_LIVE_BYTES = 1,
  /**
   * The bytes in free blocks, headers included.
   */
  MYMALLOC_STAT_FREE_BYTES = 2,
  /**
   * The largest request that one free block can serve.
   */
  MYMALLOC_STAT_LARGEST_FREE = 3,
  /**
   * The number of blocks that the program holds.
   */
  MYMALLOC_STAT_LIVE_BLOCKS = 4,
  /**
   * The number of free blocks.
   */
  MYMALLOC_STAT_FREE_BLOCKS = 5,
  /**
   * The part of the free bytes that lies above the highest block in use.
   */
  MYMALLOC_STAT_TOP_FREE_BYTES = 6,
  /**
   * The bytes of bookkeeping: headers of blocks in use, and side tables.
   */
  MYMALLOC_STAT_METADATA_BYTES = 7,
  /**
   * How often a lock shared between threads has been taken.
   */
  MYMALLOC_STAT_LOCK_ACQUISITIONS = 8,
  /**
   * The bytes of large blocks that have their own mappings, outside the heap.
   */
  MYMALLOC_STAT_MAPPED_BYTES = 9,
  /**
   * The bytes of free objects in slabs and caches, ready for requests of their size.
   */
  MYMALLOC_STAT_CACHED_BYTES = 10,
  /**
   * The bytes of the heap and the mappings that are in memory.
   */
  MYMALLOC_STAT_RESIDENT_BYTES = 11,
  /**
   * The bytes given back to the system so far.
   */
  MYMALLOC_STAT_RETURNED_BYTES = 12,
  /**
   * The most bytes that were in used blocks, slabs and mappings at once.
   */
  MYMALLOC_STAT_PEAK_BYTES = 13,
  /**
   * The number of running threads that have a cache.
   */
  MYMALLOC_STAT_THREADS = 14,
  /**
   * The number of system calls that have mapped, unmapped or advised memory.
   */
  MYMALLOC_STAT_SYSTEM_CALLS = 15,
  /**
   * The number of mistakes found in the program, whether reported or only counted.
   */
  MYMALLOC_STAT_MISTAKES = 16,
} mymalloc_stat_key;

/**
 * A heap of the caller's own, with its own policy and no slabs. Any thread may call it, and
 * destroy it once the others are done. Its blocks are 16-aligned, and are not for `free`.
 *
 * A call that fails gives NULL, changes nothing, and sets errno: ENOMEM when there is no room,
 * EINVAL for a bad argument. A NULL heap is a bad argument.
 */
typedef struct mymalloc_heap mymalloc_heap;

/**
 * A compact arena: first-fit in a caller's buffer, with a header of one byte on blocks of up to
 * 62 bytes and of two on larger ones. All other bookkeeping is in this caller-owned handle.
 *
 * The arena is single-threaded: it takes no lock. Its blocks are unaligned: store anything wider
 * than a byte with memcpy. It makes no operating-system call, and needs no destroying.
 */
typedef struct mymalloc_compact {
  uint64_t opaque[16];
} mymalloc_compact;

/**
 * Called for each block of a walk, with its payload. A result other than 0 ends the walk.
 */
typedef int (*mymalloc_heap_visitor)(void *block, size_t usable_size, int in_use, void *context);

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

/**
 * Makes `arena` manage the `size` bytes at `buffer`, all free. Calling it again empties the arena.
 *
 * `size` runs from 2 to 16,383; outside that the result is `MYMALLOC_BUFFER_TOO_SMALL` or
 * `MYMALLOC_BUFFER_TOO_LARGE`. NULL is `MYMALLOC_INVALID_ARGUMENT`.
 *
 * # Safety
 * The buffer must stay valid, and be written only through its blocks, while the arena is used.
 */
enum mymalloc_status mymalloc_compact_init(struct mymalloc_compact *arena,
                                           void *buffer,
                                           size_t size);

/**
 * Allocates `size` unaligned bytes. Gives NULL when `size` is 0 or no free block is large enough.
 *
 * # Safety
 * `arena` must be initialised or all zero, and not in use by another thread.
 */
void *mymalloc_compact_alloc(struct mymalloc_compact *arena, size_t size);

/**
 * Frees a block and merges it with its free neighbours. Freeing NULL does nothing.
 *
 * A pointer into free memory is `MYMALLOC_DOUBLE_FREE`, one inside a block in use
 * `MYMALLOC_INTERIOR_POINTER`, and one outside the buffer `MYMALLOC_FOREIGN_POINTER`.
 *
 * # Safety
 * `arena` must be initialised or all zero, and not in use by another thread.
 */
enum mymalloc_status mymalloc_compact_free(struct mymalloc_compact *arena, void *ptr);

/**
 * Creates a heap that maps memory as it needs it. `policy` is a `mymalloc_policy`.
 */
struct mymalloc_heap *mymalloc_heap_create(int policy);

/**
 * Creates a heap that keeps its blocks and all of its bookkeeping in a buffer of any alignment,
 * and never grows. 4 KiB is always enough; a buffer that is too small gives ENOMEM.
 *
 * # Safety
 * The buffer must be left to the heap until that is destroyed or no longer used.
 */
struct mymalloc_heap *mymalloc_heap_create_in(void *buffer, size_t size, int policy);

/**
 * Ends a heap and all of its blocks. A growable heap's memory goes back to the system, and a
 * buffer is the caller's again. Destroying NULL does nothing.
 *
 * # Safety
 * Neither the heap nor its blocks may be used afterwards.
 */
void mymalloc_heap_destroy(struct mymalloc_heap *heap);

/**
 * Allocates `size` bytes. A size of 0 gives a block of its own, as `malloc` does.
 */
void *mymalloc_heap_alloc(struct mymalloc_heap *heap, size_t size);

/**
 * Allocates `count` times `size` zeroed bytes.
 */
void *mymalloc_heap_calloc(struct mymalloc_heap *heap, size_t count, size_t size);

/**
 * Allocates `size` bytes at a multiple of `alignment`, which is any power of two.
 */
void *mymalloc_heap_aligned_alloc(struct mymalloc_heap *heap, size_t alignment, size_t size);

/**
 * Resizes a block as `realloc` does, in place if it can: a NULL `ptr` allocates, and a size of 0
 * frees and gives NULL. A pointer that `mymalloc_heap_free` would refuse gives EINVAL.
 */
void *mymalloc_heap_realloc(struct mymalloc_heap *heap, void *ptr, size_t size);

/**
 * Frees a block. Freeing NULL does nothing.
 *
 * A pointer into free memory is `MYMALLOC_DOUBLE_FREE`, one inside a block in use
 * `MYMALLOC_INTERIOR_POINTER`, and one from anywhere else `MYMALLOC_FOREIGN_POINTER`.
 */
enum mymalloc_status mymalloc_heap_free(struct mymalloc_heap *heap, void *ptr);

/**
 * The bytes that a block can hold, or 0 if `ptr` is not a block in use of this heap.
 */
size_t mymalloc_heap_usable_size(struct mymalloc_heap *heap, const void *ptr);

/**
 * Reads one of the heap's figures. `key` is a `mymalloc_stat_key`, of which a heap keeps those up
 * to `MYMALLOC_STAT_METADATA_BYTES`.
 */
size_t mymalloc_heap_stat(struct mymalloc_heap *heap, int key);

/**
 * Calls `visit` for each block, used or free, in address order. The heap is not locked during a
 * visit, so `visit` may use it, for instance to free the block, but must not destroy it.
 *
 * # Safety
 * `visit` must be safe to call with `context`.
 */
enum mymalloc_status mymalloc_heap_walk(struct mymalloc_heap *heap,
                                        mymalloc_heap_visitor visit,
                                        void *context);

/**
 * Verifies every header, link and index entry. The result is `MYMALLOC_CORRUPTED` if one is
 * overwritten, or if another call has met and repaired such damage since the last reset.
 */
enum mymalloc_status mymalloc_heap_check(struct mymalloc_heap *heap);

/**
 * Frees every block at once. The heap keeps its memory for reuse.
 */
void mymalloc_heap_reset(struct mymalloc_heap *heap);

/**
 * Reads one figure of the process heap. `key` is a `mymalloc_stat_key`.
 */
size_t mymalloc_stat(int key);

/**
 * Verifies every header, link and index of the process heap. Other threads may keep running.
 * Where there are none, it also verifies the bound on the free memory that is kept.
 * Returns `MYMALLOC_OK` or `MYMALLOC_CORRUPTED`.
 */
enum mymalloc_status mymalloc_check(void);

/**
 * Writes the layout of the process heap to a file for `mymalloc map`. `%p` in `path` stands for
 * the process id. Returns `MYMALLOC_IO_ERROR`, with errno set, if the file cannot be written.
 * A file that holds anything but a snapshot is left alone, with `EEXIST`.
 *
 * # Safety
 * `path` must be a string or NULL.
 */
enum mymalloc_status mymalloc_snapshot(const char *path);

/**
 * Writes the layout of an explicit heap, as `mymalloc_snapshot` does the process heap's.
 *
 * # Safety
 * `heap` must be a live heap or NULL, and `path` a string or NULL.
 */
enum mymalloc_status mymalloc_heap_snapshot(struct mymalloc_heap *heap, const char *path);

/**
 * Writes the profile so far to a file for `mymalloc top` or pprof, as `mymalloc_snapshot` does.
 * Returns `MYMALLOC_INVALID_ARGUMENT` unless the program was started with `MYMALLOC_PROFILE` or
 * `MYMALLOC_REPORT_DIR`, or has called `mymalloc_profile_start`.
 *
 * # Safety
 * `path` must be a string or NULL.
 */
enum mymalloc_status mymalloc_profile(const char *path);

/**
 * Forgets any earlier profile, and samples one allocation in every `interval` bytes from now on;
 * 0 means `MYMALLOC_PROFILE_INTERVAL`. Other threads follow within a few hundred allocations.
 * Returns `MYMALLOC_INVALID_ARGUMENT` if allocations are being sampled already.
 */
enum mymalloc_status mymalloc_profile_start(size_t interval);

/**
 * Ends sampling. `mymalloc_profile` then writes the profile as it was at this moment.
 * Returns `MYMALLOC_INVALID_ARGUMENT` if allocations are not being sampled.
 */
enum mymalloc_status mymalloc_profile_stop(void);

/**
 * Spells out a `mymalloc_status`. The text is static and never NULL.
 */
const char *mymalloc_status_text(int status);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* MYMALLOC_H */

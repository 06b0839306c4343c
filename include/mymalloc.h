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
} mymalloc_stat_key;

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
 * Spells out a `mymalloc_status`. The text is static and never NULL.
 */
const char *mymalloc_status_text(int status);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* MYMALLOC_H */

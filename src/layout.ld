/* Keeps the code that every process runs in one stretch. The kernel maps 64 KiB of a file around
   each fault, so code scattered among the reports and std's backtraces would make all of that
   resident too. The rarely used parts of our own layers are matched first, to leave them out. */
SECTIONS
{
  .text.rare : {
    *(.text.*8mymalloc4heap5audit* .text.*8mymalloc7process6census* .text.*8mymalloc7process6misuse*
      .text.*8mymalloc7process6output* .text.*8mymalloc7process6upkeep*
      .text.*8mymalloc7process7options6values* .text.*8mymalloc2os4file*
      .text.*8mymalloc4heap6extent*6shrink*)
  }
}
INSERT AFTER .text;

SECTIONS
{
  .text.common : {
    *(.plt)
    *crtbegin*(.text) *(.text.*ARGV_INIT_ARRAY* .text.*pthread_atfork*) *pthread_atfork*(.text)
    *(.text.malloc .text.*libc_malloc .text.free .text.cfree .text.*libc_free .text.calloc
      .text.*libc_calloc .text.realloc .text.*libc_realloc .text.posix_memalign .text.aligned_alloc
      .text.malloc_usable_size .text._Zn* .text._Zd*)
    *(.text.*8mymalloc3abi6malloc* .text.*8mymalloc3abi9operators* .text.*8mymalloc3abi9lifecycle5start*
      .text.*9lifecycle13start_threads* .text.*NOTE_ENVIRONMENT*)
    *(.text.*8mymalloc4slab* .text.*8mymalloc7process* .text.*mymalloc..process* .text.*8mymalloc4heap*
      .text.*8mymalloc7backing* .text.*mymalloc..backing* .text.*8mymalloc2os*)
  }
}
INSERT BEFORE .text;

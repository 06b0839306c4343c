/* Keeps the code that processes commonly run in one stretch, the commonest first. The kernel maps
   64 KiB of a file around each fault, so code scattered among the reports and std's backtraces
   would make all of that resident too. The patterns are mangled module paths. */
SECTIONS
{
  .fini : { KEEP(*(SORT_NONE(.fini))) }
  .plt : { *(.plt) }
  .text : {
    *crtbegin*(.text) *pthread_atfork*(.text) *(.text.startup .text.*ARGV_INIT_ARRAY*)
    /* A fast path that starts a cache line takes the fewest fetches. */
    . = ALIGN(64); *(.text.malloc .text.__libc_malloc)
    . = ALIGN(64); *(.text.free .text.cfree .text.__libc_free)
    . = ALIGN(64); *(.text._Znwm)
    . = ALIGN(64); *(.text._ZdlPv)
    . = ALIGN(64); *(.text._ZdlPvm)
    *(.text.calloc .text.realloc .text.__libc_*)
    *(.text.*3abi6malloc* .text.*9lifecycle*start* .text.*NOTE_ENVIRONMENT*)
    *(.text.__register_atfork .text.*3abi4fork* .text.*3abi7helpers* .text.*3abi7wrapper*
      .text.*2os3elf* .text.*2os6loaded* .text.*7options*Options*apply*)
    *(.text.*8mymalloc4slab* .text.*mymalloc*7backing* .text.*mymalloc..backing*)
    *(.text.*4heap13Heap* .text.*4heap4bins* .text.*4heap6extent*extend* .text.*4heap6extent*inherit*
      .text.*4heap9free_list* .text.*4heap6growth* .text.*4heap4idle* .text.*4heap6region*)
    *(.text.*7process7threads* .text.*process*supply* .text.*7process7central*
      .text.*7process10huge_pages* .text.*7options*read_environment* .text.*8mymalloc2os4lock*)
    *(.text.*7process5route* .text.*7process9retention* .text.*recall_spares* .text.*8mymalloc2os6memory*
      .text.*2os11purge_check*)
    *(.text.posix_memalign .text.aligned_alloc .text.memalign .text.reallocarray)
    *(.text.malloc_usable_size .text._Zn* .text._Zd* .text.*3abi9operators* .text.*3abi12replacements*)
    *(.text.dl* .text.*3abi5dlfcn*)
    /* Not a segment of its own: pprof cannot symbolise a library with two of code. */
    *(.text .text.*)
  }
}
INSERT AFTER .init;

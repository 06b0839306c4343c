/* The kernel maps 64 KiB of a file around each fault, so whatever lies near code or data in use
   becomes resident too. This keeps what processes commonly need together, the commonest first. The
   patterns are mangled module paths. */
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
    *(.text.*3abi6malloc* .text.*9c_library* .text.*9lifecycle*start* .text.*NOTE_ENVIRONMENT*)
    *(.text.__register_atfork .text.sigaction .text.signal .text._exit
      .text.syscall .text.prctl .text.*3abi7signals10set_action* .text.*3abi7signals11set_handler*
      .text.*3abi7helpers* .text.*3abi7wrapper* .text.*2os3elf*
      .text.*2os6loaded* .text.*2os5clock* .text.*7options16read_environment*
      .text.*7Options5apply* .text.*5check12is_really_on* .text.*5check6decide*
      .text.*call_once_force* .text.*OnceLock*initialize* .text.*5futex*4Once4call*)
    *(.text.*7threads6* .text.*9countdown* .text.*6upkeep4tick* .text.*6upkeep*do_pending*)
    *(.text.*5Cache*miss_* .text.*5Cache6resize* .text.*5Cache8overflow* .text.*9set_owned*
      .text.*5Slabs3add* .text.*5locks4open* .text.*drop_in_place*Locked* .text.*5Arena7publish*
      .text.*5Arena1[0-9]* .text.*allocate_metadata* .text.*4kept6review* .text.*10huge_pages6choose*
      .text.*mymalloc..backing*grow* .text.*9new_table* .text.*ArenaSource*reopen*
      .text.*grow_outside_gaps*)
    *(.text.*4heap13Heap* .text.*4heap6growth* .text.*6Region[45]* .text.*6Region8allocate*
      .text.*4heap4idle* .text.*5tiles5Tiles* .text.*4heap6extent*6extend*
      .text.*4heap6extent*add_hole* .text.*4heap6extent*5enter* .text.*4heap6extent*zeroed*
      .text.*4heap5cards* .text.*4heap6bounds*)
    *(.text.*7process8allocate[18]* .text.*7process10reallocate* .text.*7process4free*
      .text.*Option*7or_else* .text.*Option*6filter*)
    *(.text.*8mymalloc5cache* .text.*8mymalloc4slab* .text.*mymalloc..arena..heaps*
      .text.*5Arena[89]* .text.*5arena5locks* .text.*8mymalloc2os4lock* .text.*7process5sweep*
      .text.*7threads7reclaim* .text.*11long_bounds* .text.*9block_map* .text.*mymalloc..heap*)
    *(.text.*4heap6extent* .text.*6Region6resize* .text.*7zeroing* .text.*6totals*
      .text.*8position*)
    *(.text.posix_memalign .text.aligned_alloc .text.memalign .text.reallocarray)
    *(.text.malloc_usable_size .text._Zn* .text._Zd* .text.*3abi9operators* .text.*3abi12replacements*)
    *(.text.*8mymalloc5arena* .text.*9shrinking* .text.*9reserving* .text.*8mymalloc6policy*
      .text.*mymalloc..backing* .text.*8mymalloc2os* .text.malloc_trim)
    *(.text.*3abi4fork* .text.*6upkeep* .text.dl* .text.*3abi5dlfcn*)
    /* Not a segment of its own: pprof cannot symbolise a library with two of code. */
    *(.text .text.*)
  }
}
INSERT AFTER .init;

/* Large tables come first, so that the small variables share a page. */
SECTIONS
{
  .bss : { *(.bss.*8page_map4ROOT* .bss.*8page_map5FIRST* .bss.*7ENTRIES* .bss.*8MAPPINGS* .bss.*5POOLS* .bss.*5SLOTS*) *(.bss .bss.*) }
}
INSERT AFTER .data;

/* A Valgrind tool that shows a program 64 processors, and counts the locks and shared writes of one
 * library in it. Valgrind runs one thread at a time. So that threads meet as if they ran at once,
 * they take turns of a few dozen calls at most, which end anywhere, under a lock too.
 *
 *   --library=PATH   the library
 *   --entry=OFFSET   where one of its allocation calls begins, in hexadecimal; repeatable
 *   --threads=N      how many threads to wait for
 *   --warm-up=N      how long they then run unwatched, in basic blocks of all threads together
 *   --watch=N        how long they are watched; the second half is counted, and the program ended
 *
 * It prints "totals CALLS LOCKS ATOMICS SHARED_WRITES", and "line SHARED_WRITES WRITERS NAME" for
 * each cache line that many threads wrote. */
#include <pub_tool_basics.h>

#include <pub_tool_debuginfo.h>
#include <pub_tool_hashtable.h>
#include <pub_tool_libcassert.h>
#include <pub_tool_libcbase.h>
#include <pub_tool_libcprint.h>
#include <pub_tool_machine.h>
#include <pub_tool_mallocfree.h>
#include <pub_tool_options.h>
#include <pub_tool_threadstate.h>
#include <pub_tool_tooliface.h>
#include <pub_tool_vki.h>
#include <pub_tool_vkiscnums.h>

enum {
    PROCESSORS = 64,
    LINE_BYTES = 64,
    CLOCK_MONOTONIC_COARSE = 6,
    MAX_ENTRIES = 64,
    MANY_WRITERS = 8,
    MAIN_THREAD = 1,
    /* A watched thread's turn is measured in writes, so that slow calls make it shorter. */
    WRITES_PER_TURN = 128,
    UNWATCHED_CALLS_PER_TURN = 1024,
    /* After a yield, Valgrind lets a thread run for up to 300 more blocks. */
    YIELDS_PER_TURN = 512,
    /* A line is private again once so many calls in a row of one thread have written it. Counting
     * only changes of writer would find half of two threads' writes, but all of 64 threads'. */
    PRIVATE_AFTER = 8,
};

typedef struct Line {
    struct Line *next; /* The hash table's link and key. */
    UWord number;
    ULong processors, bytes; /* A bit for each that wrote, and each at which a write began. */
    ULong last_call, shared_writes;
    Addr last_code;
    UInt last_thread, streak;
} Line;

typedef struct {
    UInt number; /* Unlike a ThreadId, it is never used again. */
    ULong call;
    Addr stack_top, stack_size;
} Thread;

static const HChar *library = "";
static Addr entries[MAX_ENTRIES];
static UInt entry_count, threads_started;
static Long awaited_threads, warm_up_blocks, watched_blocks;
static enum { STARTING, WARMING_UP, WATCHING, COUNTING, DONE } phase;
/* Translated code reads it. */
static UInt is_watching;
static ULong calls, turn;
static struct {
    ULong calls, locks, atomics, shared_writes;
} counts;
static Thread *threads;
static VgHashTable *lines;

static UInt processor_of(ThreadId id) {
    return (id - 1) % PROCESSORS;
}

/* The statics that were written in it, or else the function that wrote last. */
static void print_name(const Line *line) {
    DiEpoch now = VG_(current_DiEpoch)();
    const HChar *name;
    Addr last_static = 0;
    for (UInt byte = 0; byte < LINE_BYTES; byte++) {
        Addr address = line->number * LINE_BYTES + byte;
        PtrdiffT offset;
        if (line->bytes >> byte & 1 && VG_(get_datasym_and_offset)(now, address, &name, &offset) &&
            address - offset != last_static) {
            last_static = address - offset;
            VG_(printf)(" %s", name);
        }
    }
    if (!last_static)
        VG_(printf)(" in %s", VG_(get_fnname)(now, line->last_code, &name) ? name : "?");
}

static void report(Int status) {
    (void)status;
    VG_(printf)("totals %llu %llu %llu %llu\n", counts.calls, counts.locks, counts.atomics,
                counts.shared_writes);
    VG_(HT_ResetIter)(lines);
    for (const Line *line; (line = VG_(HT_Next)(lines));) {
        Int writers = 0;
        for (ULong rest = line->processors; rest; rest &= rest - 1)
            writers++;
        if (writers >= MANY_WRITERS && line->shared_writes) {
            VG_(printf)("line %llu %d", line->shared_writes, writers);
            print_name(line);
            VG_(printf)("\n");
        }
    }
}

static void forget_counts(void) {
    VG_(memset)(&counts, 0, sizeof counts);
    VG_(HT_ResetIter)(lines);
    for (Line *line; (line = VG_(HT_Next)(lines));)
        line->processors = line->bytes = line->shared_writes = 0;
}

static void on_turn(ThreadId id, ULong blocks) {
    (void)id;
    static ULong phase_began;
    const Long lengths[] = {0, warm_up_blocks, watched_blocks / 2, watched_blocks / 2};
    if (phase == DONE || threads_started < awaited_threads ||
        (Long)(blocks - phase_began) < lengths[phase])
        return;
    phase_began = blocks;
    phase++;
    is_watching = phase >= WATCHING;
    if (phase == COUNTING)
        forget_counts();
}

static Bool should_yield(ThreadId id) {
    /* The first threads make about one call a turn, or they would end before the last begin. */
    if (phase == STARTING)
        return id != MAIN_THREAD && ++turn % YIELDS_PER_TURN != 0;
    Bool is_over = is_watching ? turn >= WRITES_PER_TURN : ++turn >= UNWATCHED_CALLS_PER_TURN;
    if (is_over)
        turn = 0;
    return is_over;
}

/* True if the thread is to yield first, and then come here again. */
static UWord on_call(void) {
    ThreadId id = VG_(get_running_tid)();
    if (phase == DONE) {
        report(0);
        VG_(exit)(0);
    }
    if (should_yield(id))
        return True;
    if (!is_watching)
        return False;
    counts.calls++;
    threads[id].call = ++calls;
    threads[id].stack_top = VG_(thread_get_stack_max)(id);
    threads[id].stack_size = VG_(thread_get_stack_size)(id);
    return False;
}

static void on_write(Addr address, Addr code) {
    ThreadId id = VG_(get_running_tid)();
    const Thread *thread = &threads[id];
    if (thread->stack_top - address < thread->stack_size)
        return;
    turn++;
    Line *line = VG_(HT_lookup)(lines, address / LINE_BYTES);
    if (!line) {
        line = VG_(perm_malloc)(sizeof *line, sizeof(UWord));
        *line = (Line){
            .number = address / LINE_BYTES, .last_thread = thread->number, .streak = PRIVATE_AFTER};
        VG_(HT_add_node)(lines, line);
    }
    line->processors |= 1ULL << processor_of(id);
    line->bytes |= 1ULL << address % LINE_BYTES;
    if (line->last_thread != thread->number)
        line->streak = 0;
    else if (line->last_call == thread->call)
        return;
    line->last_thread = thread->number;
    line->last_call = thread->call;
    if (line->streak < PRIVATE_AFTER) {
        line->streak++;
        line->last_code = code;
        line->shared_writes++;
        counts.shared_writes++;
    }
}

/* Comes before the instruction. A futex lock is taken by changing a 32-bit word from zero. */
static void on_atomic(const UInt *word, UWord may_lock) {
    counts.atomics++;
    counts.locks += may_lock && *word == 0;
}

#define HELPER(function) 0, #function, VG_(fnptr_to_fnentry)(function)

static IRExpr *add_temporary(IRSB *block, IRType type, IRExpr *value) {
    IRTemp temporary = newIRTemp(block->tyenv, type);
    addStmtToIRSB(block, IRStmt_WrTmp(temporary, value));
    return IRExpr_RdTmp(temporary);
}

static IRExpr *add_is_watching(IRSB *block) {
    IRExpr *load = IRExpr_Load(Iend_LE, Ity_I32, mkIRExpr_HWord((HWord)&is_watching));
    return add_temporary(block, Ity_I1,
                         IRExpr_Unop(Iop_32to1, add_temporary(block, Ity_I32, load)));
}

static void add_guarded(IRSB *block, IRExpr *guard, IRDirty *call) {
    call->guard = guard;
    addStmtToIRSB(block, IRStmt_Dirty(call));
}

static void add_write(IRSB *block, IRExpr *guard, IRExpr *address, Addr code) {
    IRExpr **arguments = mkIRExprVec_2(address, mkIRExpr_HWord(code));
    add_guarded(block, guard, unsafeIRDirty_0_N(HELPER(on_write), arguments));
}

static void add_atomic(IRSB *block, IRExpr *guard, const IRCAS *swap) {
    IRExpr *may_lock = mkIRExpr_HWord(typeOfIRExpr(block->tyenv, swap->dataLo) == Ity_I32);
    IRExpr **arguments = mkIRExprVec_2(swap->addr, may_lock);
    add_guarded(block, guard, unsafeIRDirty_0_N(HELPER(on_atomic), arguments));
}

static void add_call(IRSB *block, Addr code) {
    IRTemp result = newIRTemp(block->tyenv, Ity_I64);
    addStmtToIRSB(block, IRStmt_Dirty(unsafeIRDirty_1_N(result, HELPER(on_call), mkIRExprVec_0())));
    IRExpr *yields = add_temporary(block, Ity_I1, IRExpr_Unop(Iop_64to1, IRExpr_RdTmp(result)));
    addStmtToIRSB(block, IRStmt_Exit(yields, Ijk_Yield, IRConst_U64(code), block->offsIP));
}

static Bool is_entry(Addr offset) {
    for (UInt i = 0; i < entry_count; i++)
        if (entries[i] == offset)
            return True;
    return False;
}

static IRSB *instrument(VgCallbackClosure *closure, IRSB *original, const VexGuestLayout *layout,
                        const VexGuestExtents *extents, const VexArchInfo *host, IRType guest_word,
                        IRType host_word) {
    (void)layout, (void)extents, (void)host, (void)guest_word, (void)host_word;
    Addr start = closure->readdr, code = start;
    DebugInfo *object = VG_(find_DebugInfo)(VG_(current_DiEpoch)(), start);
    if (!object || !VG_STREQ(VG_(DebugInfo_get_filename)(object), library))
        return original;

    IRSB *block = deepCopyIRSBExceptStmts(original);
    IRExpr *watched = add_is_watching(block);
    for (Int i = 0; i < original->stmts_used; i++) {
        IRStmt *statement = original->stmts[i];
        if (statement->tag == Ist_Store) {
            add_write(block, watched, statement->Ist.Store.addr, code);
        } else if (statement->tag == Ist_StoreG) {
            const IRStoreG *store = statement->Ist.StoreG.details;
            IRExpr *both = IRExpr_Binop(Iop_And1, watched, store->guard);
            add_write(block, add_temporary(block, Ity_I1, both), store->addr, code);
        } else if (statement->tag == Ist_CAS) {
            add_write(block, watched, statement->Ist.CAS.details->addr, code);
            add_atomic(block, watched, statement->Ist.CAS.details);
        }
        addStmtToIRSB(block, statement);
        if (statement->tag == Ist_IMark) {
            code = statement->Ist.IMark.addr;
            if (code == start && is_entry(code - VG_(DebugInfo_get_text_bias)(object)))
                add_call(block, code);
        }
    }
    return block;
}

static void on_thread(ThreadId parent, ThreadId child) {
    (void)parent;
    threads[child] = (Thread){.number = ++threads_started};
}

static void before_system_call(ThreadId id, UInt number, UWord *arguments, UInt count) {
    (void)id, (void)number, (void)arguments, (void)count;
}

static void after_system_call(ThreadId id, UInt number, UWord *arguments, UInt count,
                              SysRes result) {
    (void)count;
    if (sr_isError(result))
        return;
    if (number == __NR_getcpu && arguments[0])
        *(UInt *)arguments[0] = processor_of(id);
    /* Natively these calls would take milliseconds, so upkeep by the clock would weigh far too
     * much. */
    if (number == __NR_clock_gettime && arguments[0] == CLOCK_MONOTONIC_COARSE)
        *(struct vki_timespec *)arguments[1] = (struct vki_timespec){.tv_sec = 1};
    if (number == __NR_sched_getaffinity) {
        VG_(memset)((void *)arguments[2], 0, sr_Res(result));
        VG_(memset)((void *)arguments[2], 0xff, PROCESSORS / 8);
    }
}

static Bool read_option(const HChar *option) {
    Long offset;
    if (VG_BHEX_CLO(option, "--entry", offset, 0, 1LL << 32)) {
        tl_assert(entry_count < MAX_ENTRIES);
        entries[entry_count++] = offset;
        return True;
    }
    return VG_STR_CLO(option, "--library", library) ||
           VG_INT_CLO(option, "--threads", awaited_threads) ||
           VG_INT_CLO(option, "--warm-up", warm_up_blocks) ||
           VG_INT_CLO(option, "--watch", watched_blocks);
}

static void print_usage(void) {
    VG_(printf)("    --library=PATH --entry=OFFSET... --threads=N --warm-up=N --watch=N\n");
}

static void start(void) {
    /* So that every function begins a block, and no block spans two libraries. */
    VG_(clo_vex_control).guest_chase = False;
    threads = VG_(calloc)("threads", VG_N_THREADS, sizeof *threads);
    lines = VG_(HT_construct)("lines");
}

static void describe(void) {
    VG_(details_name)("sharing");
    VG_(details_description)("locks and shared writes of one library");
    VG_(details_copyright_author)("Part of mymalloc's benchmark.");
    VG_(details_bug_reports_to)("mymalloc");
    VG_(basic_tool_funcs)(start, instrument, report);
    VG_(needs_command_line_options)(read_option, print_usage, print_usage);
    VG_(needs_syscall_wrapper)(before_system_call, after_system_call);
    VG_(track_pre_thread_ll_create)(on_thread);
    VG_(track_start_client_code)(on_turn);
}

VG_DETERMINE_INTERFACE_VERSION(describe)

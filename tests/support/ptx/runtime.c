/* Runs the threads of a block one after another, each as far as its next barrier, and checks
   every load and store on the way. The translated kernel is appended to this file. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

typedef uint64_t u64; typedef int64_t s64; typedef uint32_t u32; typedef int32_t s32;
typedef uint16_t u16; typedef int16_t s16; typedef double f64;
typedef union { u64 u64; s64 s64; u32 u32; s32 s32; u16 u16; s16 s16; f64 f64; } Register;

enum { FINE, STRAY_ADDRESS, RACE, UNEVEN_BARRIER, TRAP };  /* as in kernel.py */
enum { STACK_BYTES = 1 << 18, MOST_THREADS = 1024, FINISHED = -1, SEVERAL = -1 };

/* The last write and read of four bytes. A phase is the time between two barriers. */
typedef struct { s64 written, read; int writer, reader; } History;
typedef struct { u64 start, bytes; History *history; } Buffer;

static ucontext_t scheduler, threads[MOST_THREADS];
static s64 waits_at[MOST_THREADS], tid, ctaid, phase, block_start, buffer_count, *report;
static u64 *parameters;
static Buffer *buffers;  /* the first is the block's on-chip memory */
static char *stacks;
int skipped_barrier;  /* the line of one to ignore, by which the tests test this checker */

#define on_chip buffers[0].start
static void kernel(void);

static void fail(int fault, int line) {
  report[0] = fault, report[1] = line;
  setcontext(&scheduler);
}

static void barrier(int line) {
  if (line == skipped_barrier) return;
  waits_at[tid] = line;
  swapcontext(&threads[tid], &scheduler);
}

/* Blocks run in no set order, so they may share only what none of them writes. */
static void record(History *h, int writes, int line) {
  int others_wrote = h->written == phase ? h->writer != tid : h->written && h->written < block_start;
  int others_read = h->read == phase ? h->reader != tid : h->read && h->read < block_start;
  if (others_wrote || (writes && others_read)) fail(RACE, line);
  if (writes) {
    h->written = phase, h->writer = tid;
  } else {
    h->reader = h->read == phase && h->reader != tid ? SEVERAL : tid;
    h->read = phase;
  }
}

static void *checked(u64 address, u64 size, int writes, int line) {
  if (address - (u64)(stacks + tid * STACK_BYTES) < STACK_BYTES) return (void *)address;
  for (Buffer *b = buffers; b < buffers + buffer_count; b++)
    if (address >= b->start && address + size <= b->start + b->bytes && address % size == 0) {
      record(b->history + (address - b->start) / 4, writes, line);
      return (void *)address;
    }
  fail(STRAY_ADDRESS, line);
  return NULL;
}

static void run_thread(void) {
  kernel();
  waits_at[tid] = FINISHED;
}

static void run_block(s64 size) {
  for (tid = 0; tid < size; tid++) {
    getcontext(&threads[tid]);
    threads[tid].uc_stack.ss_sp = stacks + tid * STACK_BYTES;
    threads[tid].uc_stack.ss_size = STACK_BYTES;
    threads[tid].uc_link = &scheduler;
    makecontext(&threads[tid], run_thread, 0);
  }
  block_start = phase;
  memset((void *)on_chip, 0xff, buffers[0].bytes);  /* NaN */
  memset(buffers[0].history, 0, buffers[0].bytes / 4 * sizeof(History));
  do {
    for (tid = 0; tid < size && !report[0]; tid++) {
      swapcontext(&scheduler, &threads[tid]);
      if (!report[0] && waits_at[tid] != waits_at[0])
        report[0] = UNEVEN_BARRIER, report[1] = waits_at[waits_at[tid] == FINISHED ? 0 : tid];
    }
    phase++;
  } while (!report[0] && waits_at[0] != FINISHED);
}

/* `outcome` gets the fault, if there is one, and its line. */
void launch(u64 *words, Buffer *memory, s64 count, s64 blocks, s64 size, s64 *outcome) {
  parameters = words, buffers = memory, buffer_count = count, report = outcome, phase = 1;
  for (int i = 0; i < count; i++)
    buffers[i].history = calloc(buffers[i].bytes / 4 + 1, sizeof(History));
  stacks = malloc(size * STACK_BYTES);
  for (ctaid = 0; ctaid < blocks && !report[0]; ctaid++) run_block(size);
  for (int i = 0; i < count; i++) free(buffers[i].history);
  free(stacks);
}

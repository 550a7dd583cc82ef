/* The time that an MPI program would take with a core for each rank, on a network of one's choice.

   It is preloaded, and sees every call through MPI's profiling interface. A rank's clock runs with
   its processor time outside MPI. A collective sets all its ranks' clocks to the latest among them,
   plus what the network would take. A message carries the time at which it would arrive.

   The environment gives CLOCK_LATENCY in seconds, and CLOCK_BANDWIDTH and CLOCK_DISK in bytes per
   second. */

#include <limits.h>
#include <linux/futex.h>
#include <math.h>
#include <mpi.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#define MOST_RECEIVES 4096
#define STAMP_TAG 30000

static double latency, bandwidth, disk;
static double lead;       /* of the clock over the processor time */
static double now;        /* the clock, while a call is under way */
static double link_free;  /* when the last message will have left this rank */
static int nesting;       /* MPI-IO calls MPI itself */
static long collectives;
static struct { MPI_Request request; int source; MPI_Comm comm; } receives[MOST_RECEIVES];
static int receive_count;

static double processor_time(void) {
    struct timespec time;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

double clock_seconds(void) { return processor_time() + lead; }
long clock_collectives(void) { return collectives; }

/* Whether this is the outermost call, which alone is charged. */
static int stop_clock(void) {
    if (nesting++) return 0;
    now = clock_seconds();
    return 1;
}

static void start_clock(void) {
    if (!--nesting) lead = now - processor_time();
}

/* The body of a wrapper: the call itself, and then what it is charged. */
#define TIMED(call, charge)         \
    int outermost = stop_clock();   \
    int status = PMPI_##call;       \
    if (outermost) { charge; }      \
    start_clock();                  \
    return status

static double bytes(double count, MPI_Datatype type) {
    int size = 0;
    if (count) PMPI_Type_size(type, &size);
    return count * size;
}

static int ranks_of(MPI_Comm comm) {
    int size;
    PMPI_Comm_size(comm, &size);
    return size;
}

/* All wait for the last to arrive, and then for the one whose messages take longest. */
static void meet(MPI_Comm comm, double messages, double sent) {
    double times[2] = {now, messages * latency + sent / bandwidth};
    PMPI_Allreduce(MPI_IN_PLACE, times, 2, MPI_DOUBLE, MPI_MAX, comm);
    now = times[0] + times[1];
    collectives++;
}

/* A reduction or a broadcast. Long data go round a ring, and so are sent at most twice. */
static void tree(MPI_Comm comm, double size) {
    const double steps = ceil(log2(ranks_of(comm)));
    meet(comm, steps, fmin(steps, 2) * size);
}

/* `types` has an entry for each rank if `each_typed`, and else one for all. */
static void all_to_all(MPI_Comm comm, const int *counts, const MPI_Datatype *types, int each_typed) {
    int own;
    double messages = 0, sent = 0;
    PMPI_Comm_rank(comm, &own);
    for (int rank = 0; rank < ranks_of(comm); rank++)
        if (rank != own && counts[rank]) {
            messages++;
            sent += bytes(counts[rank], types[each_typed ? rank : 0]);
        }
    meet(comm, messages, sent);
}

static double setting(const char *name, double otherwise) {
    return getenv(name) ? atof(getenv(name)) : otherwise;
}

/* ---- Waiting ---- */

/* A rank that waits inside MPI leaves its core to those that work. */
int sched_yield(void) {
    const struct timespec nap = {.tv_nsec = 200000};
    return nanosleep(&nap, NULL);
}

/* But each time that it wakes to look, it interrupts one of them, whose clock is charged for that.
   Between barriers that follow quickly, that can be as much as the work. So at a barrier of all
   ranks they sleep until the last one wakes them. */
static struct { atomic_int arrived, round; double clocks[]; } *room; /* in common memory, or null */
static int everyone, own_rank;

static void open_room(void) {
    MPI_Comm node;
    PMPI_Comm_split_type(MPI_COMM_WORLD, MPI_COMM_TYPE_SHARED, 0, MPI_INFO_NULL, &node);
    everyone = ranks_of(MPI_COMM_WORLD);
    if (ranks_of(node) < everyone) return;
    PMPI_Comm_rank(node, &own_rank);
    MPI_Win window;
    MPI_Aint size = own_rank ? 0 : sizeof *room + 2 * everyone * sizeof(double);
    int unit = 1;
    PMPI_Win_allocate_shared(size, unit, MPI_INFO_NULL, node, &room, &window);
    PMPI_Win_shared_query(window, 0, &size, &unit, &room);
    if (!own_rank) room->arrived = room->round = 0;
    PMPI_Barrier(node);
}

static void meet_in_room(void) {
    const int round = room->round;
    double *clocks = room->clocks + round % 2 * everyone; /* others may still read the last ones */
    clocks[own_rank] = now;
    if (++room->arrived == everyone) {
        room->arrived = 0;
        room->round++;
        syscall(SYS_futex, &room->round, FUTEX_WAKE, INT_MAX);
    }
    const struct timespec patience = {.tv_nsec = 200000000};
    for (int found; room->round == round;)
        if (syscall(SYS_futex, &room->round, FUTEX_WAIT, round, &patience)) /* let messages leave */
            PMPI_Iprobe(MPI_ANY_SOURCE, MPI_ANY_TAG, MPI_COMM_WORLD, &found, MPI_STATUS_IGNORE);
    for (int rank = 0; rank < everyone; rank++) now = fmax(now, clocks[rank]);
    now += ceil(log2(everyone)) * latency;
    collectives++;
}

int MPI_Init_thread(int *argc, char ***argv, int wanted, int *given) {
    latency = setting("CLOCK_LATENCY", 0);
    bandwidth = setting("CLOCK_BANDWIDTH", INFINITY);
    disk = setting("CLOCK_DISK", INFINITY);
    TIMED(Init_thread(argc, argv, wanted, given), open_room());
}

/* ---- Collectives ---- */

int MPI_Barrier(MPI_Comm comm) {
    if (nesting || !room || ranks_of(comm) < everyone) { TIMED(Barrier(comm), tree(comm, 0)); }
    stop_clock();
    meet_in_room();
    start_clock();
    return MPI_SUCCESS;
}

int MPI_Bcast(void *data, int count, MPI_Datatype type, int root, MPI_Comm comm) {
    TIMED(Bcast(data, count, type, root, comm), tree(comm, bytes(count, type)));
}

int MPI_Allreduce(const void *in, void *out, int count, MPI_Datatype type, MPI_Op op,
                  MPI_Comm comm) {
    TIMED(Allreduce(in, out, count, type, op, comm), tree(comm, bytes(count, type)));
}

int MPI_Allgather(const void *in, int n, MPI_Datatype in_type, void *out, int m,
                  MPI_Datatype out_type, MPI_Comm comm) {
    TIMED(Allgather(in, n, in_type, out, m, out_type, comm),
          tree(comm, bytes(m, out_type) * ranks_of(comm) / 2));
}

int MPI_Allgatherv(const void *in, int n, MPI_Datatype in_type, void *out, const int *counts,
                   const int *places, MPI_Datatype out_type, MPI_Comm comm) {
    TIMED(Allgatherv(in, n, in_type, out, counts, places, out_type, comm),
          all_to_all(comm, counts, &out_type, 0));
}

int MPI_Alltoall(const void *in, int n, MPI_Datatype in_type, void *out, int m,
                 MPI_Datatype out_type, MPI_Comm comm) {
    const int others = ranks_of(comm) - 1;
    TIMED(Alltoall(in, n, in_type, out, m, out_type, comm),
          meet(comm, others, others * bytes(m, out_type)));
}

int MPI_Alltoallv(const void *in, const int *n, const int *from, MPI_Datatype in_type, void *out,
                  const int *m, const int *to, MPI_Datatype out_type, MPI_Comm comm) {
    TIMED(Alltoallv(in, n, from, in_type, out, m, to, out_type, comm),
          all_to_all(comm, n, &in_type, 0));
}

int MPI_Alltoallw(const void *in, const int *n, const int *from, const MPI_Datatype *in_types,
                  void *out, const int *m, const int *to, const MPI_Datatype *out_types,
                  MPI_Comm comm) {
    TIMED(Alltoallw(in, n, from, in_types, out, m, to, out_types, comm),
          all_to_all(comm, n, in_types, 1));
}

int MPI_Comm_dup(MPI_Comm comm, MPI_Comm *made) { TIMED(Comm_dup(comm, made), tree(comm, 0)); }

int MPI_Comm_split(MPI_Comm comm, int colour, int key, MPI_Comm *made) {
    TIMED(Comm_split(comm, colour, key, made), tree(comm, 0));
}

int MPI_Comm_split_type(MPI_Comm comm, int kind, int key, MPI_Info info, MPI_Comm *made) {
    TIMED(Comm_split_type(comm, kind, key, info, made), tree(comm, 0));
}

int MPI_Cart_create(MPI_Comm comm, int dim, const int *sizes, const int *periodic, int reorder,
                    MPI_Comm *made) {
    TIMED(Cart_create(comm, dim, sizes, periodic, reorder, made), tree(comm, 0));
}

int MPI_Cart_sub(MPI_Comm comm, const int *kept, MPI_Comm *made) {
    TIMED(Cart_sub(comm, kept, made), tree(comm, 0));
}

int MPI_Win_allocate_shared(MPI_Aint size, int unit, MPI_Info info, MPI_Comm comm, void *base,
                            MPI_Win *window) {
    TIMED(Win_allocate_shared(size, unit, info, comm, base, window), tree(comm, 0));
}

int MPI_Win_free(MPI_Win *window) { TIMED(Win_free(window), ); }

/* ---- Messages that travel while the ranks work ---- */

static void stamp(double size, int target, MPI_Comm comm) {
    link_free = fmax(link_free, now) + size / bandwidth;
    const double arrival = link_free + latency;
    PMPI_Send(&arrival, 1, MPI_DOUBLE, target, STAMP_TAG, comm); /* so short that it never blocks */
}

static void expect(MPI_Request request, int source, MPI_Comm comm) {
    if (receive_count == MOST_RECEIVES) abort();
    receives[receive_count].request = request;
    receives[receive_count].source = source;
    receives[receive_count++].comm = comm;
}

static void await(MPI_Request request) {
    for (int i = 0; i < receive_count; i++)
        if (receives[i].request == request) {
            double arrival;
            PMPI_Recv(&arrival, 1, MPI_DOUBLE, receives[i].source, STAMP_TAG, receives[i].comm,
                      MPI_STATUS_IGNORE);
            now = fmax(now, arrival);
            receives[i] = receives[--receive_count];
            return;
        }
}

int MPI_Isend(const void *data, int count, MPI_Datatype type, int target, int tag, MPI_Comm comm,
              MPI_Request *request) {
    TIMED(Isend(data, count, type, target, tag, comm, request),
          stamp(bytes(count, type), target, comm));
}

int MPI_Irecv(void *data, int count, MPI_Datatype type, int source, int tag, MPI_Comm comm,
              MPI_Request *request) {
    TIMED(Irecv(data, count, type, source, tag, comm, request), expect(*request, source, comm));
}

int MPI_Wait(MPI_Request *request, MPI_Status *result) {
    const MPI_Request waited_for = *request;
    TIMED(Wait(request, result), await(waited_for));
}

/* A message that is really there may not have arrived by this clock. So only a wait ends one. */
int MPI_Test(MPI_Request *request, int *done, MPI_Status *result) {
    if (nesting) return PMPI_Test(request, done, result);
    *done = 0;
    return MPI_SUCCESS;
}

/* ---- mpi4py's reductions of Python objects, which end in a collective ---- */

int MPI_Send(const void *data, int count, MPI_Datatype type, int target, int tag, MPI_Comm comm) {
    TIMED(Send(data, count, type, target, tag, comm),
          now += latency + bytes(count, type) / bandwidth);
}

int MPI_Recv(void *data, int count, MPI_Datatype type, int source, int tag, MPI_Comm comm,
             MPI_Status *result) {
    TIMED(Recv(data, count, type, source, tag, comm, result), );
}

int MPI_Probe(int source, int tag, MPI_Comm comm, MPI_Status *result) {
    TIMED(Probe(source, tag, comm, result), );
}

int MPI_Mprobe(int source, int tag, MPI_Comm comm, MPI_Message *message, MPI_Status *result) {
    TIMED(Mprobe(source, tag, comm, message, result), );
}

int MPI_Mrecv(void *data, int count, MPI_Datatype type, MPI_Message *message, MPI_Status *result) {
    TIMED(Mrecv(data, count, type, message, result), );
}

/* ---- Files. The ranks share the disk's bandwidth, and write about as much each. ---- */

static int writers = 1;

int MPI_File_open(MPI_Comm comm, const char *name, int mode, MPI_Info info, MPI_File *file) {
    writers = ranks_of(comm);
    TIMED(File_open(comm, name, mode, info, file), tree(comm, 0));
}

int MPI_File_write_at_all(MPI_File file, MPI_Offset place, const void *data, int count,
                          MPI_Datatype type, MPI_Status *result) {
    TIMED(File_write_at_all(file, place, data, count, type, result),
          now += writers * bytes(count, type) / disk);
}

int MPI_File_write_at(MPI_File file, MPI_Offset place, const void *data, int count,
                      MPI_Datatype type, MPI_Status *result) {
    TIMED(File_write_at(file, place, data, count, type, result), now += bytes(count, type) / disk);
}

int MPI_File_set_view(MPI_File file, MPI_Offset start, MPI_Datatype unit, MPI_Datatype pattern,
                      const char *encoding, MPI_Info info) {
    TIMED(File_set_view(file, start, unit, pattern, encoding, info), );
}

int MPI_File_set_size(MPI_File file, MPI_Offset size) { TIMED(File_set_size(file, size), ); }
int MPI_File_sync(MPI_File file) { TIMED(File_sync(file), ); }
int MPI_File_close(MPI_File *file) { TIMED(File_close(file), ); }

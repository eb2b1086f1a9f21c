package pool

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"runtime"
	"runtime/debug"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/engine/stores"
	"dedupvol/internal/store/device/simdisk"
)

var (
	crashesFlag = flag.Int("crashes", 2000, "crash points for TestSimulation")
	seedFlag    = flag.Uint64("seed", 1, "first seed for TestSimulation; with -crashes=1, the only one")
	traceFlag   = flag.Int("trace", 25, "how many steps TestSimulation prints before a failure")
)

const (
	simSegmentBytes = 64 << 10
	crashesPerSeed  = 25
)

// sim drives one pool on simulated disks beside its model. Everything that it
// and the pool do follows from the seed.
type sim struct {
	random  *rand.Rand
	machine *simdisk.Machine
	disks   []*simdisk.Disk
	options Options
	pool    *Pool
	witness simWitness
	backup  *simBackup
	dead    []*simdisk.Disk
	// protected says that, since before the last recovery, the pool can lose any one device.
	protected bool
	tail      simTail
	// killed says that the process has died but the machine has not, nor
	// has a device failed. No answered write may then be lost.
	killed     bool
	continuity string
	model      model
	serial     int // for names and fresh tokens

	// doubt is the model if the catalog change that failed last took effect
	// after all, and before is how the catalog looked without it.
	doubt  model
	before string

	// adminInDoubt is admin if the change to it that failed last took effect after all.
	admin        simAdmin
	adminInDoubt *simAdmin

	keys *simKeys // nil unless the pool is encrypted

	// losses is nil unless the pool keeps deletions, and shortage says that it may give them up.
	losses   map[string]simLoss
	shortage bool

	serving bool         // tasks run by themselves, as in a server
	tasks   []*jobs.Task // that the pool has started

	calm         bool // power cuts are the only faults before the end
	mixesClasses bool // devices are fast or slow at random
	monotonous   bool // a few blocks have most of the owners
	troubled     bool // faults are being injected, so any call may fail
	broken       bool // a call failed, and the pool needs a restart
	maintaining  bool // client work may be interleaved
	interleaving bool // and now is
	duplicates   bool // some content may be stored twice

	stepBegan int64 // the count of device calls then
	stats     simStats
	trace     []string
	failure   error
	buffer    []byte // for reads, and never cleared
}

// simStats shows that the simulation reaches what it is meant to.
type simStats struct {
	classStats
	crashes, recoveryCrashes, interleaved, full, faults, damaged, drains, freed, merges, exactCounts int
	ticks, slowDisks, fullHosts, rottenHits                                                          int
	replications, cutReplications                                                                    int
	seals, keyChanges, cutKeyChanges, copiedPools                                                    int
	exactCharges, orphans, quotaRefusals, undeletions                                                int
	adminChanges, readOnlyCrashes                                                                    int
	deaths, returns, rots, rebuilds, conversions                                                     int
	splitMoves, kills, passingFaults, staleClients, rollbackRounds                                   int
}

func (s *simStats) fields() map[string]*int {
	return s.addFields(map[string]*int{
		"crashes": &s.crashes, "crashes in recovery": &s.recoveryCrashes, "interleaved calls": &s.interleaved,
		"refusals of a full pool": &s.full, "injected faults": &s.faults, "lasting damages": &s.damaged, "finished drains": &s.drains,
		"segments freed": &s.freed, "merges": &s.merges, "exact counts of unique blocks": &s.exactCounts,
		"dead disks": &s.deaths, "returning disks": &s.returns, "rotten disks": &s.rots, "rebuilds": &s.rebuilds, "conversions": &s.conversions,
		"changes to rules, limits or the history": &s.adminChanges, "crashes with a read-only volume": &s.readOnlyCrashes,
		"sealed texts": &s.seals, "changes of keys": &s.keyChanges, "changes of keys cut short": &s.cutKeyChanges, "copies of encrypted pools": &s.copiedPools,
		"charges that the model knows exactly": &s.exactCharges, "counts of orphans": &s.orphans, "refusals at a quota": &s.quotaRefusals,
		"undeletions":  &s.undeletions,
		"replications": &s.replications, "replications cut short": &s.cutReplications,
		"ticks": &s.ticks, "slow disks": &s.slowDisks, "waits for a full host": &s.fullHosts, "writes onto rotten blocks": &s.rottenHits,
		"split moves": &s.splitMoves, "kills": &s.kills, "faults that pass": &s.passingFaults, "changes under a client": &s.staleClients, "rounds of rollbacks": &s.rollbackRounds,
	})
}

func (s *sim) failf(format string, args ...any) {
	if s.failure == nil {
		s.failure = fmt.Errorf(format+"\nafter:\n  %s", append(args, strings.Join(s.trace[max(0, len(s.trace)-*traceFlag):], "\n  "))...)
	}
}

func (s *sim) logf(format string, args ...any) {
	s.trace = append(s.trace, fmt.Sprintf(format, args...))
}

func (s *sim) chance(oneIn int) bool { return s.random.IntN(oneIn) == 0 }

func pick[T any](s *sim, from []T) T { return from[s.random.IntN(len(from))] }

func (s *sim) stopped() bool { return s.failure != nil || s.broken || s.machine.Down() }

// succeeded judges an error. One of the expected kinds is a clean refusal;
// any other needs a fault to excuse it.
func (s *sim) succeeded(err error, expected ...error) bool {
	if err == nil {
		return true
	}
	s.logf("  -> %v", err)
	if s.machine.Down() || s.troubled {
		s.broken = true
		return false
	}
	for _, kind := range expected {
		if errors.Is(err, kind) && s.pool.stores.Media.Err() == nil {
			return false
		}
	}
	s.failf("unexpected error: %v", err)
	return false
}

func newSim(seed uint64) *sim {
	s := &sim{random: rand.New(rand.NewPCG(seed, 1)), machine: simdisk.NewMachine(seed), model: model{}}
	s.options = Options{DataCacheBytes: pick(s, []int64{NoDataCache, MinDataCacheBytes, 8 << 20}), CacheBytes: pick(s, []int64{1, 16 << 10, 1 << 20}), Tuning: stores.Tuning{
		Random: rand.New(rand.NewPCG(seed, 2)).Uint64, SegmentBytes: simSegmentBytes,
		StoreLimit: pick(s, []int{64, 128, 512}), PrefixBits: pick(s, []int{4, 10, 44, 44}), Clock: s.machine, Executor: simExecutor{sim: s},
		PortionRecords: pick(s, []int{64, 128, 512}), FoldedLines: pick(s, []int{1, 1, 4}),
	}}
	s.options.Tail = &s.tail
	if s.chance(5) {
		s.options.IndexBytes, s.duplicates = pick(s, []int64{1, 512}), true
	}
	s.calm, s.monotonous, s.serving = s.chance(2), s.chance(3), !s.chance(3)
	s.mixesClasses = s.chance(2)
	copies := pick(s, []int{1, 1, 2, 2, 3})
	devices := copies + s.random.IntN(3)
	s.options.Witness, s.options.Reopen = &s.witness, s.reopen
	for range devices {
		s.disks = append(s.disks, s.newDisk(max(1<<20, int64(33+s.random.IntN(50))*simSegmentBytes*int64(copies)/int64(devices)+4096)))
	}
	key := s.chooseKey(seed)
	if err := Create(s.classified(s.members()...), Config{Key: key, Copies: copies, Compression: pick(s, []string{"minlz", "minlz", "s2", "none", "zstd"}), Tuning: s.options.Tuning}); err != nil {
		s.failf("create: %v", err)
	}
	return s
}

func (s *sim) newDisk(size int64) *simdisk.Disk {
	disk := s.machine.NewDisk(size)
	disk.Remote = s.chance(3)
	return disk
}

func (s *sim) members() []Member {
	members := make([]Member, len(s.disks))
	for i, at := range s.random.Perm(len(members)) {
		members[at] = Member{Path: fmt.Sprint("disk", i), Device: s.disks[i].Open()}
	}
	return members
}

func (s *sim) run(crashes int) {
	defer func() {
		if r := recover(); r != nil {
			stack := make([]byte, 8<<10)
			s.failf("panic: %v\n%s", r, stack[:runtime.Stack(stack, false)])
		}
	}()
	for s.recover(); s.failure == nil && s.stats.crashes < crashes; s.recover() {
		s.live()
	}
	if s.failure == nil && !s.salvageFromSlowDisks() {
		s.sufferDamage()
	}
	if s.pool != nil {
		s.abandon()
	}
	if s.backup != nil && s.backup.pool != nil {
		s.backup.abandon()
	}
}

// live works on the pool until it crashes.
func (s *sim) live() {
	if s.troubled = !s.calm && s.chance(4); s.troubled {
		s.duplicates, s.protected = true, false
		s.injectFaults()
	}
	if !s.troubled && s.chance(4) {
		s.machine.SetFaults(simdisk.Faults{Advice: 0.3}) // which excuses nothing
	}
	steps := 1 + s.random.IntN(60)
	cutAt := s.random.IntN(steps)
	for i := 0; i < steps && !s.stopped(); i++ {
		if i == cutAt && !s.chance(4) {
			s.haltAfter(1 + s.random.IntN(1<<s.random.IntN(8)))
		}
		s.step()
		s.runTasks()
	}
	if !s.stopped() && s.chance(5) {
		s.logf("close")
		if s.succeeded(s.pool.Close()) {
			s.model.flush()
		}
	}
	s.crash()
}

func (s *sim) injectFaults() {
	const often = 0.03
	faults := pick(s, []simdisk.Faults{{Read: often}, {Write: often}, {Sync: often}, {FlipOnRead: often}, {Read: 0.01, Write: 0.01, Sync: 0.01, FlipOnRead: 0.01}, {}})
	s.logf("faults %+v", faults)
	s.machine.SetFaults(faults)
	if faults == (simdisk.Faults{}) {
		disk := pick(s, s.disks)
		disk.SetHostLimit(disk.AllocatedBytes() + 1)
		disk.FreeHostAfter(time.Duration(1+s.random.IntN(3)) * time.Minute) // if the pool waits for that
	}
}

func simulate(seed uint64, crashes int) *sim {
	// A hang would otherwise stall one worker of a soak, and name no seed.
	defer time.AfterFunc(5*time.Minute, func() {
		debug.SetTraceback("all")
		panic(fmt.Sprintf("seed %d: it hangs", seed))
	}).Stop()
	s := newSim(seed)
	s.run(crashes)
	injected := s.machine.Injected()
	s.stats.faults = injected.Read + injected.Write + injected.Sync + injected.FlipOnRead + injected.Misdirect + injected.Advice + injected.NoSpace
	return s
}

func TestSimulation(t *testing.T) {
	wanted := *crashesFlag
	if testing.Short() {
		wanted /= 20
	}
	defer debug.SetGCPercent(debug.SetGCPercent(800)) // the heap is small, and all garbage
	var (
		seeds atomic.Uint64
		mu    sync.Mutex
		total simStats
		group sync.WaitGroup
	)
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	for range runtime.GOMAXPROCS(0) {
		group.Go(func() {
			for n := seeds.Add(1) - 1; n*crashesPerSeed < uint64(wanted) && ctx.Err() == nil; n = seeds.Add(1) - 1 {
				s := simulate(*seedFlag+n, crashesPerSeed)
				if s.failure != nil {
					stop()
					t.Errorf("seed %d: %v\nreplay: go test ./internal/pool -run TestSimulation -args -crashes=1 -seed=%[1]d", *seedFlag+n, s.failure)
				}
				mu.Lock()
				for name, n := range s.stats.fields() {
					*total.fields()[name] += *n
				}
				mu.Unlock()
			}
		})
	}
	group.Wait()
	t.Logf("%+v", total)
	for name, n := range total.fields() {
		if *n == 0 && wanted >= 2000 && !t.Failed() {
			t.Errorf("the simulation had no %s", name)
		}
	}
}

func TestSeedReplaysExactly(t *testing.T) {
	for seed := range uint64(3) {
		a, b := simulate(seed, 8), simulate(seed, 8)
		if a.machine.Operations() != b.machine.Operations() || strings.Join(a.trace, "\n") != strings.Join(b.trace, "\n") {
			t.Errorf("seed %d ran two ways: %d and %d device operations", seed, a.machine.Operations(), b.machine.Operations())
		}
	}
}

// TestSeedsThatFoundFaults replays histories that a long soak came upon.
func TestSeedsThatFoundFaults(t *testing.T) {
	for seed, fault := range map[uint64]string{
		171:   "content was stored twice while its dead copy was being left behind",
		212:   "a replication succeeded though the backup pool had failed while it renamed a volume",
		372:   "a repair failed in a pool too full to merge",
		11213: "dead segments with one copy on a draining device kept a pool full",
		13615: "a pool with a dead device refused a run whose other copy lay, whole, on one that was behind",
		9569:  "the simulation hung when a device failed in the middle of an interleaved write",
		10251: "gc failed in a full pool when a move in several portions ran out of room",
		3276:  "a pool with a dead device refused metadata that lay only on devices that were behind",
	} {
		if s := simulate(seed, crashesPerSeed); s.failure != nil {
			t.Errorf("seed %d, with which %s: %v", seed, fault, s.failure)
		}
	}
}

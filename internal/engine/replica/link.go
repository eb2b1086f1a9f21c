package replica

import (
	"bufio"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"
	"unicode"

	"dedupvol/internal/engine/catalog"
	"dedupvol/internal/engine/jobs"
	"dedupvol/internal/fault"
	"dedupvol/internal/store/wire"
)

const (
	// greeting begins each direction of the stream. No version may change it.
	greeting = "dedupvol replication\n"
	// This build speaks the versions from oldestVersion to newestVersion.
	oldestVersion, newestVersion = 1, 1

	// maxMessageBytes has room for the offer of a volume with 100,000 snapshots.
	maxMessageBytes = 16 << 20
	// maxTextBytes bounds each text that the other side gives us to show.
	maxTextBytes = 1024
	// queueBytes of short messages are written together.
	queueBytes = 64 << 10
	// pulseInterval is well under the shortest silence that the other side can be set to bear.
	pulseInterval = time.Second / 4
)

// ErrProtocol reports bytes from the other side that are not what the protocol allows.
var ErrProtocol = fault.Newf(fault.ErrInvalid, "the other side broke the replication protocol")

func violation(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrProtocol, fmt.Sprintf(format, args...))
}

// errAborted is the kind of an error that the other side has reported.
var errAborted = errors.New("the other side gave up")

// link carries messages: each is a kind, a length and that many bytes.
type link struct {
	job    *jobs.Job
	now    func() time.Time
	stream io.ReadWriter
	in     *bufio.Reader
	out    wire.Writer // not yet written
	body   []byte      // of the last message that was read

	sentBytes, receivedBytes int64
	rateBytes                int64 // limits what is sent in a second, unless it is 0
	lastWrite                time.Time
}

func (p Pool) newLink(job *jobs.Job, stream io.ReadWriter) *link {
	l := &link{job: job, now: p.Jobs.Now, stream: stream}
	l.in = bufio.NewReaderSize(l, 64<<10)
	return l
}

// Read is for l.in. The other side may be waiting for what we have not yet written.
func (l *link) Read(p []byte) (int, error) {
	writeErr := l.flush() // if it has gone, it may have said why first
	n, err := l.stream.Read(p)
	if l.receivedBytes += int64(n); err != nil {
		return n, l.cut(cmp.Or(writeErr, err))
	}
	return n, nil
}

// errCut is the kind of a failure of the stream itself.
var errCut = errors.New("the link was cut")

func (l *link) cut(err error) error {
	if errors.Is(err, errCut) {
		return err
	}
	return cmp.Or(l.job.Err(), fmt.Errorf("%w (%v); whole snapshots have been kept, and the next run goes on from here", errCut, err)) //nolint:errorlint // io.EOF must not show through
}

func (l *link) flush() error {
	queued := l.out.Data
	l.out.Data = queued[:0]
	return l.write(queued)
}

// write keeps to the rate in small steps, so that the link is neither flooded nor silent in between.
func (l *link) write(data []byte) error {
	for len(data) > 0 {
		step := int64(len(data))
		if l.rateBytes > 0 {
			step = min(step, l.rateBytes/16+1)
		}
		n, err := l.stream.Write(data[:step])
		if l.sentBytes, l.lastWrite, data = l.sentBytes+int64(n), l.now(), data[n:]; err != nil {
			return l.cut(err)
		}
		if err := l.job.Throttle(l.sentBytes, l.rateBytes); err != nil {
			return err
		}
	}
	return nil
}

// send queues a message, whose body may come in parts, and writes the queue once it is long.
func (l *link) send(k kind, body ...[]byte) error {
	length := 0
	for _, part := range body {
		length += len(part)
	}
	wire.Put(&l.out, k)
	if wire.Put(&l.out, length); len(l.out.Data)+length < queueBytes {
		for _, part := range body {
			l.out.Data = append(l.out.Data, part...)
		}
		return l.job.Err()
	}
	err := l.flush()
	for i := 0; i < len(body) && err == nil; i++ {
		err = l.write(body[i])
	}
	if errors.Is(err, errCut) {
		return l.whyCut(err)
	}
	return err
}

// pulse is for long work that sends nothing, such as the digest of a large snapshot. Called
// often, it keeps the other side from taking that for silence.
func (l *link) pulse() error {
	if l.now().Sub(l.lastWrite) < pulseInterval {
		return l.job.Err()
	}
	return cmp.Or(l.send(pulseKind), l.flush())
}

// whyCut looks, after a write has failed, for a last word from the other side.
func (l *link) whyCut(cause error) error {
	for {
		if _, _, err := l.receive(); errors.Is(err, errAborted) {
			return err
		} else if err != nil {
			return cause
		}
	}
}

// message is one that consists of tagged fields.
type message interface{ fields(*wire.Fields) }

func (l *link) sendFields(k kind, m message) error {
	var w wire.Writer
	w.Fields(m.fields)
	return l.send(k, w.Data)
}

// receive returns the next message that is not a pulse. Its body is valid until the next call.
func (l *link) receive() (kind, *wire.Reader, error) {
	for {
		if k, body, err := l.receiveAny(); err != nil || k != pulseKind {
			return k, body, err
		}
	}
}

func (l *link) receiveAny() (kind, *wire.Reader, error) {
	k, err := l.in.ReadByte()
	if err != nil {
		return 0, nil, err
	}
	length, err := binary.ReadUvarint(l.in)
	if errors.Is(err, errCut) || l.job.Err() != nil {
		return 0, nil, cmp.Or(l.job.Err(), err)
	} else if err != nil || length > maxMessageBytes {
		return 0, nil, violation("a message is longer than %v", fault.Size(maxMessageBytes))
	}
	l.body = slices.Grow(l.body[:0], int(length))[:length]
	if _, err := io.ReadFull(l.in, l.body); err != nil {
		return 0, nil, err
	}
	if kind(k) == abortKind {
		return 0, nil, fmt.Errorf("%w: %s", errAborted, shown(string(l.body)))
	}
	return kind(k), wire.NewReader(l.body), nil
}

func decode(r *wire.Reader, m message) error {
	if r.Fields(m.fields); r.Err() != nil {
		return violation("a message is malformed")
	}
	return nil
}

// expect reads the next message, which must be of some kind.
func (l *link) expect(wanted kind, m message) error {
	k, r, err := l.receive()
	if err == nil && k != wanted {
		err = violation("message %d came in place of %d", k, wanted)
	}
	if err != nil {
		return err
	}
	return decode(r, m)
}

// abort tells the other side why this one gives up, unless it knows.
func (l *link) abort(cause error) {
	if !errors.Is(cause, errAborted) && !errors.Is(cause, errCut) && l.job.Err() == nil {
		wire.Put(&l.out, abortKind)
		l.out.Text(cause.Error())
		_ = l.flush() // the caller has an error already
	}
}

// shown makes a text from the other side fit to show.
func shown(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return '?'
	}, strings.ToValidUTF8(text[:min(len(text), maxTextBytes)], "?"))
}

// readHello reads the start of the other side's stream.
func (l *link) readHello() (h hello, err error) {
	for i := range len(greeting) {
		if start, err := l.in.Peek(i + 1); err != nil {
			return h, fmt.Errorf("the other side did not answer as `dedupvol remote` does: %w", err)
		} else if start[i] != greeting[i] {
			start, _ = l.in.Peek(min(l.in.Buffered(), 80))
			return h, violation("it began with %q; nothing but `dedupvol remote` may write to its standard output", start)
		}
	}
	_, _ = l.in.Discard(len(greeting)) // they are buffered
	if err = l.expect(helloKind, &h); err == nil && len(h.pool) != catalog.IdentityBytes {
		err = violation("it named no pool")
	}
	if err == nil && (h.oldest > newestVersion || h.newest < oldestVersion) {
		err = fault.Newf(fault.ErrInvalid, "one side speaks versions %d to %d of the replication protocol, and the other %d to %d; upgrade the older dedupvol",
			oldestVersion, newestVersion, h.oldest, h.newest)
	}
	return h, err
}

// greet begins a run, and returns the other side's answer.
func (l *link) greet(h hello) (hello, error) {
	h.oldest, h.newest, l.out.Data = oldestVersion, newestVersion, []byte(greeting)
	if err := l.sendFields(helloKind, &h); err != nil {
		return hello{}, err
	}
	return l.readHello()
}

// welcome answers greet, unless the request goes beyond the limits.
func (l *link) welcome(pool catalog.Identity, limits *Limits) (hello, error) {
	h, err := l.readHello()
	if err == nil && h.pool == pool {
		err = fault.Newf(fault.ErrInvalid, "both sides are the same pool, or copies of its devices; to copy a volume within a pool, clone it")
	}
	if l.out.Data = []byte(greeting); err == nil {
		err = limits.allow(&h.request)
	}
	if err != nil {
		l.abort(err)
		return h, err
	}
	version := min(h.newest, newestVersion)
	return h, l.sendFields(helloKind, &hello{oldest: version, newest: version, pool: limits.identityOf(pool)})
}

// Package server is the serving process: it puts a pool behind NBD, the control
// socket and the metrics page, and takes them down again in a safe order.
package server

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/http"
	"os"
	"sync"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"

	"dedupvol/internal/pool"
	"dedupvol/internal/service/control"
	"dedupvol/internal/service/metrics"
	"dedupvol/internal/service/pooldir"
	"dedupvol/internal/store/awake"
	"dedupvol/internal/store/crypt"
	"dedupvol/nbdserver"
)

const (
	// drainTimeout is how long a stopping server waits for NBD clients to take
	// their replies.
	drainTimeout = 5 * time.Second
	httpTimeout  = 10 * time.Second
)

// Config describes a server.
type Config struct {
	Dir     pooldir.Dir
	Socket  string // absolute; "" for the one in Dir
	Access  pooldir.SocketAccess
	Listen  string // TCP address for NBD, if any
	Metrics string // TCP address for metrics, if any

	// TLSDir guards Listen or, without it, Socket.
	TLSDir     string
	VerifyPeer bool
	Insecure   bool // allows Listen beyond loopback without TLS

	CacheBytes, DataCacheBytes, IndexBytes int64
	Degraded                               bool
	Profiling                              bool // serves /debug/pprof beside the metrics
	Logger                                 *slog.Logger
	Waiting                                func(pid int) error // as in control.Client

	// Key opens an encrypted pool. If it gives none and AwaitsKey is set, the server waits for `pool unlock`.
	Key       pool.Key
	AwaitsKey bool
	// HoldsSecrets is called before a key can arrive that way.
	HoldsSecrets  func()
	startedLocked bool
}

// Addresses say where a running server is found.
type Addresses struct {
	URI        string `json:"uri"`
	Socket     string `json:"socket"`
	TCPURI     string `json:"tcp_uri,omitempty"`
	Port       int    `json:"port,omitempty"`
	MetricsURL string `json:"metrics_url,omitempty"`
}

// Run serves the pool, after making the default one if there is none. Once
// clients can connect it calls while, and it stops when that returns. The
// context of while ends with ctx, or when the server fails.
func Run(ctx context.Context, c Config, while func(context.Context, Addresses) error) error {
	c.Socket = cmp.Or(c.Socket, c.Dir.NBDSocket())
	sockets, err := planListeners(c)
	if err != nil {
		return err
	}
	lock, err := (&control.Client{Dir: c.Dir, Waiting: c.Waiting}).Claim(ctx)
	if err != nil {
		return err
	}
	defer lock.Release()
	// Listening comes first, so that an address in use leaves no new pool behind.
	defer sockets.close()
	if err := sockets.open(lock, c.Access); err != nil {
		return err
	}
	if sockets.barrier != "" {
		c.Logger.Warn("a directory keeps the socket's group out: let it pass, or move the socket with --socket", "directory", sockets.barrier)
	}
	if !lock.HasPool() && !c.Degraded {
		if err := createDefault(lock, c.Key); err != nil {
			return err
		}
		c.Logger.Info("made a pool", "pool", string(c.Dir), "volume", pooldir.DefaultVolume)
	}
	options := pool.Options{Key: c.Key, CacheBytes: c.CacheBytes, DataCacheBytes: c.DataCacheBytes, IndexBytes: c.IndexBytes, Logger: c.Logger, Background: true, Degraded: c.Degraded}
	p, err := lock.Open(options)
	if c.startedLocked = errors.Is(err, pool.ErrNoKey) && c.AwaitsKey; c.startedLocked {
		c.HoldsSecrets()
		if p, err = awaitKey(ctx, c, lock, sockets, options), nil; p == nil {
			c.Logger.Info("stopped")
			return nil
		}
	}
	if err != nil {
		return err
	}
	whileErr, serveErr := serve(ctx, c, lock, p, sockets, while)
	// A failure of the server also interrupts while, so report the cause and not whileErr.
	if err := errors.Join(serveErr, p.Close()); err != nil {
		return err
	}
	c.Logger.Info("stopped")
	return whileErr
}

// createDefault makes the default pool, which is encrypted if a key was given.
func createDefault(lock *pooldir.Lock, key pool.Key) (err error) {
	var secret crypt.Secret
	if key.Required {
		if secret, err = key.Secret(); err != nil {
			return err
		}
	}
	return lock.CreateDefault(secret)
}

func newWebServer(c Config, handler http.Handler) *http.Server {
	return &http.Server{
		ReadHeaderTimeout: httpTimeout, IdleTimeout: 10 * httpTimeout,
		ErrorLog: slog.NewLogLogger(c.Logger.Handler(), slog.LevelWarn), Handler: handler,
	}
}

func (l *listeners) endpoint(c Config) control.Endpoint {
	return control.Endpoint{PID: os.Getpid(), Socket: c.Socket, URI: l.addresses(c).URI, TLS: l.socketTLS != nil, StartsLocked: c.startedLocked}
}

func serve(ctx context.Context, c Config, lock *pooldir.Lock, p *pool.Pool, sockets *listeners,
	while func(context.Context, Addresses) error,
) (whileErr, serveErr error) {
	// The Unix socket and TCP each have the whole allowance, so neither can lock the other out.
	const perListener = nbdserver.DefaultMaxConnections
	options := nbdserver.Options{Logger: c.Logger, MaxListenerConnections: perListener, MaxConnections: 2 * perListener}
	figures := metrics.New()
	if sockets.metrics != nil {
		options.Observe = figures.Observe
	}
	clients, err := newRoster(p, lock, c)
	if err != nil {
		return nil, err
	}
	nbd := nbdserver.New(backend{p, clients, figures}, options)
	addresses := sockets.addresses(c)
	web := newWebServer(c, figures.Handler(func() metrics.Sample { return sample(p, lock, clients, nbd) }, c.Profiling))
	service := control.NewService(p, lock, control.Host{
		Endpoint: sockets.endpoint(c),
		Settle:   nbd.Settle, Clients: clients, Commands: &commands{dir: c.Dir}, Logger: c.Logger,
	})

	// Serving outlasts ctx for as long as while needs it.
	serving, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer stop()
	ctx, interrupt := context.WithCancel(ctx)
	defer interrupt()
	// A write that waits for room on a full host would keep the server from stopping.
	context.AfterFunc(ctx, p.StopWaiting)
	var tasks sync.WaitGroup
	var socketErr, tcpErr error
	tasks.Go(func() { socketErr = nbd.Serve(sockets.socket, sockets.socketTLS); interrupt() })
	if sockets.tcp != nil {
		tasks.Go(func() { tcpErr = nbd.Serve(sockets.tcp, sockets.tcpTLS); interrupt() })
	}
	if sockets.metrics != nil {
		tasks.Go(func() {
			if err := web.Serve(sockets.metrics); !errors.Is(err, http.ErrServerClosed) {
				c.Logger.Error("metrics are no longer served", "error", err)
			}
		})
	}
	tasks.Go(func() { service.Serve(serving, sockets.control) })
	defer addSpareThreads()()
	tasks.Go(func() { limitMemory(serving, p, nbd) })
	tasks.Go(func() { watchHost(serving, p, c.Logger) })

	c.Logger.Info("serving", addresses.logArguments(c.Dir)...)
	notify(c.Logger, daemon.SdNotifyReady)
	whileErr = while(ctx, addresses)
	notify(c.Logger, daemon.SdNotifyStopping)

	interrupt()
	stop()
	clients.stop()
	web.Close()
	draining, cancel := awake.WithTimeout(context.WithoutCancel(ctx), drainTimeout)
	defer cancel()
	shutdownErr := nbd.Shutdown(draining)
	tasks.Wait()
	return whileErr, errors.Join(socketErr, tcpErr, shutdownErr)
}

func sample(p *pool.Pool, lock *pooldir.Lock, clients *roster, nbd *nbdserver.Server) metrics.Sample {
	report := control.NewStatusReport(p, lock, clients)
	writers := map[string]int{}
	for _, c := range report.Clients {
		if c.Writes {
			writers[c.Export]++
		}
	}
	return metrics.Sample{Status: report.Status, Replication: report.Replication, Counters: p.Counters(), Volumes: p.Volumes(), Writers: writers, NBD: nbd.Stats(), AccessRefusals: clients.refusals.Load()}
}

func (a Addresses) logArguments(dir pooldir.Dir) []any {
	arguments := []any{"pool", string(dir), "uri", a.URI}
	if a.TCPURI != "" {
		arguments = append(arguments, "tcp_uri", a.TCPURI)
	}
	if a.MetricsURL != "" {
		arguments = append(arguments, "metrics_url", a.MetricsURL)
	}
	return arguments
}

func notify(logger *slog.Logger, state string) {
	if _, err := daemon.SdNotify(false, state); err != nil {
		logger.Warn("cannot notify the service manager", "error", err)
	}
}

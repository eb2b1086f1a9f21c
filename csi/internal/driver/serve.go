package driver

import (
	"context"
	"log/slog"
	"net"
	"path"
	"strings"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/status"
)

// stopGrace is how long a stopping driver lets its calls run. The next driver finishes the rest.
const stopGrace = 10 * time.Second

// Serve answers calls until ctx ends.
func (d *Driver) Serve(ctx context.Context, listener net.Listener, logger *slog.Logger) error {
	server := grpc.NewServer(grpc.UnaryInterceptor(func(ctx context.Context, request any, info *grpc.UnaryServerInfo, handler grpc.UnaryHandler) (any, error) {
		began := time.Now()
		response, err := handler(ctx, request)
		err = asStatus(err)
		logCall(ctx, logger, path.Base(info.FullMethod), subjectOf(request), time.Since(began), err)
		return response, err
	}))
	csi.RegisterIdentityServer(server, d)
	csi.RegisterControllerServer(server, d)
	csi.RegisterNodeServer(server, d)

	failed, stopped := make(chan error, 1), make(chan struct{})
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	go func() {
		server.GracefulStop()
		close(stopped)
	}()
	select {
	case <-stopped:
	case <-time.After(stopGrace):
	}
	return nil
}

// subjectOf names what a request is about. No more of a request is logged, since it may hold secrets.
func subjectOf(request any) string {
	switch r := request.(type) {
	case interface{ GetVolumeId() string }:
		return r.GetVolumeId()
	case interface{ GetSnapshotId() string }:
		return r.GetSnapshotId()
	case interface{ GetName() string }:
		return r.GetName()
	}
	return ""
}

// logCall logs failures and changes. The calls that only ask, which come all the time, need the debug level.
func logCall(ctx context.Context, logger *slog.Logger, method, subject string, took time.Duration, err error) {
	attributes := []slog.Attr{slog.String("call", method), slog.String("subject", subject), slog.Duration("took", took)}
	switch {
	case err != nil:
		s := status.Convert(err)
		logger.LogAttrs(ctx, slog.LevelWarn, "call failed", append(attributes, slog.String("code", s.Code().String()), slog.String("error", s.Message()))...)
	case method == "Probe" || strings.Contains(method, "Get") || strings.Contains(method, "List"):
		logger.LogAttrs(ctx, slog.LevelDebug, "call done", attributes...)
	default:
		logger.LogAttrs(ctx, slog.LevelInfo, "call done", attributes...)
	}
}

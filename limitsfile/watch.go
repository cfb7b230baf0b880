package limitsfile

import (
	"cmp"
	"context"
	"log/slog"
	"time"

	"github.com/quota/quota/internal/concurrent/pace"
)

const (
	pollEvery   = time.Second
	remindEvery = time.Minute
)

// Watch reloads the file within two seconds of a change, until ctx ends. While
// the file is bad or missing, it logs an error each minute and keeps the last
// good limits. It logs [File.Warnings] at the start and after each reload. A nil
// logger is [slog.Default].
//
// It compares contents, so it follows a rename, a swapped link and a network
// mount. It takes a version that it has read twice, since the first half of a
// file can be valid; a writer that may pause for longer should rename.
func (f *File) Watch(ctx context.Context, logger *slog.Logger) {
	logger = cmp.Or(logger, slog.Default())
	f.logWarnings(ctx, logger)
	var (
		previous   reading
		complained time.Time
	)
	for first := true; pace.Sleep(ctx, pollEvery); first = false {
		f.mu.Lock()
		current, err := f.read()
		changed := !first && current == previous && current != f.latest
		if previous = current; changed {
			_ = f.use(current, err) // it is in f.err
		}
		err = f.err
		f.mu.Unlock()

		switch {
		case err != nil && (changed || time.Since(complained) >= remindEvery):
			complained = time.Now()
			logger.ErrorContext(ctx, "limitsfile: the file cannot be used, so the last good limits stay", "error", err)
		case changed:
			logger.InfoContext(ctx, "limitsfile: reloaded", "path", f.path)
			f.logWarnings(ctx, logger)
		}
	}
}

func (f *File) logWarnings(ctx context.Context, logger *slog.Logger) {
	for _, warning := range f.Warnings() {
		logger.WarnContext(ctx, "limitsfile: check the file", "warning", warning)
	}
}

// Command quota counts the files and bytes that each user uploads per day. Run
// "quota help" for its commands.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"
	_ "time/tzdata" // --tz must work in an image without zone files

	"github.com/redis/go-redis/v9"
	"golang.org/x/term"
)

func main() {
	// Dying of a closed pipe would skip closing the stores.
	signal.Ignore(syscall.SIGPIPE)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal kills

	a := newApp(system{
		stdin: os.Stdin, stdout: os.Stdout, stderr: os.Stderr,
		stdoutWidth: terminalWidth(os.Stdout), stderrWidth: terminalWidth(os.Stderr),
		getenv: os.Getenv, now: time.Now,
	})
	redis.SetLogger(redisLogger{a})
	os.Exit(a.run(ctx, os.Args[1:]))
}

func terminalWidth(f *os.File) int {
	if !term.IsTerminal(int(f.Fd())) {
		return 0
	}
	if width, _, err := term.GetSize(int(f.Fd())); err == nil && width > 0 {
		return width
	}
	return 80
}

// redisLogger keeps go-redis's messages for --verbose. The failures among them
// also come back as errors.
type redisLogger struct{ app *app }

func (l redisLogger) Printf(ctx context.Context, format string, args ...any) {
	l.app.log.DebugContext(ctx, "go-redis", "said", fmt.Sprintf(format, args...))
}

package main

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"runtime"
	"sync"
	"syscall"
	"time"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/quota/quota/internal/text"
)

const (
	progressEvery = 100 * time.Millisecond
	eraseLine     = "\r\x1b[K"
)

// A console lets results, logs and a line of progress share a terminal. It is
// safe for concurrent use.
type console struct {
	sys system

	mu          sync.Mutex
	stdoutErr   error
	hasProgress bool
	drawnAt     time.Time
}

func newConsole(sys system) *console { return &console{sys: sys} }

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

func (c *console) writeResult(p []byte) (int, error) {
	c.clearProgress()
	c.mu.Lock()
	defer c.mu.Unlock()
	n, err := c.sys.stdout.Write(p)
	c.stdoutErr = cmp.Or(c.stdoutErr, err)
	if err != nil {
		return n, c.stdoutErr
	}
	return n, nil
}

func (c *console) writeLog(p []byte) (int, error) {
	c.clearProgress()
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.sys.stderr.Write(p)
}

// resultError returns the first failure to write a result.
func (c *console) resultError() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.stdoutErr
}

func (c *console) clearProgress() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.hasProgress {
		c.hasProgress = false
		fmt.Fprint(c.sys.stderr, eraseLine)
	}
}

// progressf shows a line on stderr, if that is a terminal, until the next
// output. It can be called often, and from any goroutine.
func (a *app) progressf(format string, args ...any) {
	if a.stderrWidth == 0 || a.logsJSON || a.getenv("TERM") == "dumb" {
		return
	}
	c := a.console
	c.mu.Lock()
	defer c.mu.Unlock()
	if now := a.now(); now.Sub(c.drawnAt) >= progressEvery {
		c.hasProgress, c.drawnAt = true, now
		fmt.Fprintf(c.sys.stderr, "%s%.*s", eraseLine, a.stderrWidth-1, text.Safe(fmt.Sprintf(format, args...)))
	}
}

// closedPipe reports whether err comes from a reader of stdout that has seen
// enough, as head does.
func (a *app) closedPipe(err error) bool {
	const brokenPipe, noData = syscall.Errno(109), syscall.Errno(232) // as Windows says it
	lost := a.console.resultError()
	return lost != nil && errors.Is(err, lost) && (errors.Is(lost, syscall.EPIPE) || errors.Is(lost, io.ErrClosedPipe) ||
		runtime.GOOS == "windows" && (errors.Is(lost, brokenPipe) || errors.Is(lost, noData)))
}

// printJSON writes v to stdout as one line.
// A reader that has gone does not make the work before it a failure.
func (a *app) printJSON(v any) error {
	if err := newJSONLines(a.stdout).Encode(v); !a.closedPipe(err) {
		return err
	}
	return nil
}

// newJSONLines returns an encoder whose lines are safe for a terminal.
func newJSONLines(w io.Writer) *json.Encoder {
	encoder := json.NewEncoder(escapeHidden(w))
	encoder.SetEscapeHTML(false)
	return encoder
}

// escapeHidden takes lines of JSON, and escapes the characters which JSON allows, but a
// terminal would act on or hide.
func escapeHidden(w io.Writer) io.Writer {
	hidden := func(r rune) bool { return r > '~' && !unicode.IsGraphic(r) }
	return writerFunc(func(line []byte) (int, error) {
		if !bytes.ContainsFunc(line, hidden) {
			return w.Write(line)
		}
		var escaped []byte
		for _, r := range string(line) {
			if !hidden(r) {
				escaped = utf8.AppendRune(escaped, r)
				continue
			}
			for _, unit := range utf16.AppendRune(nil, r) {
				escaped = fmt.Appendf(escaped, `\u%04x`, unit)
			}
		}
		_, err := w.Write(escaped)
		return len(line), err
	})
}

// A style is the parameter of an ANSI escape sequence.
type style string

const (
	bold   style = "1"
	dim    style = "2"
	red    style = "31"
	green  style = "32"
	yellow style = "33"
)

// paint styles s for stdout, if that is a terminal and NO_COLOR is not set.
func (a *app) paint(st style, s string) string {
	if s == "" || a.stdoutWidth == 0 || a.getenv("NO_COLOR") != "" || a.getenv("TERM") == "dumb" {
		return s
	}
	return "\x1b[" + string(st) + "m" + s + "\x1b[0m"
}

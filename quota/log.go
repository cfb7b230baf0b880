package main

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"strings"

	"github.com/spf13/pflag"
)

// logFormatValue is the flag --log-format.
type logFormatValue struct{ app *app }

func (v logFormatValue) Type() string { return "FORMAT" }

func (v logFormatValue) String() string {
	if v.app.logsJSON {
		return "json"
	}
	return "text"
}

func (v logFormatValue) Set(format string) error {
	switch format {
	case "text":
		v.app.logAsText()
	case "json":
		v.app.logAsJSON()
	default:
		return errors.New("want text or json")
	}
	return nil
}

func (a *app) logAsText() {
	a.logsJSON = false
	a.stderr = writerFunc(a.console.writeLog)
	a.log = slog.New(slog.NewTextHandler(a.stderr, &slog.HandlerOptions{Level: &a.logLevel}))
}

// logAsJSON makes every line on stderr a record. What a command prints there by itself
// becomes a warning.
func (a *app) logAsJSON() {
	a.logsJSON = true
	out := escapeHidden(writerFunc(a.console.writeLog))
	a.log = slog.New(slog.NewJSONHandler(out, &slog.HandlerOptions{Level: &a.logLevel, ReplaceAttr: preferString}))
	a.stderr = writerFunc(func(p []byte) (int, error) {
		if message := strings.TrimSpace(string(p)); message != "" {
			a.log.Warn(strings.TrimPrefix(message, "Warning: "))
		}
		return len(p), nil
	})
}

// preferString logs a value as the text format would. A store's URL hides its password in
// its String method, which JSON would pass over.
func preferString(_ []string, attr slog.Attr) slog.Attr {
	if kind := attr.Value.Kind(); kind != slog.KindAny && kind != slog.KindDuration {
		return attr
	}
	if value, ok := attr.Value.Any().(fmt.Stringer); ok {
		return slog.String(attr.Key, fmt.Sprint(value))
	}
	return attr
}

// findLogFormat reads --log-format from a command line that was refused, perhaps before
// its parser came to that flag.
func (a *app) findLogFormat(args []string) {
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	flags.ParseErrorsAllowlist.UnknownFlags = true
	flags.SetOutput(io.Discard)
	flags.Var(logFormatValue{a}, "log-format", "")
	_ = flags.Parse(args) // the first error is the one to report
}

package frameworks_test

import (
	"context"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"time"

	"github.com/gin-gonic/gin"
	"github.com/go-chi/chi/v5"
	chimiddleware "github.com/go-chi/chi/v5/middleware"
	adapter "github.com/gwatts/gin-adapter"
	"github.com/labstack/echo/v4"
	echomiddleware "github.com/labstack/echo/v4/middleware"
	echo5 "github.com/labstack/echo/v5"
	echo5middleware "github.com/labstack/echo/v5/middleware"
)

// httpFrameworks answer a job's error with 415, each in its own usual way.
var httpFrameworks = map[string]framework{
	"net/http": {serve: serveMux, send: post},
	"chi":      {serve: serveChi, send: post},

	"echo 4":                 {serve: serveEcho4(), send: post},
	"echo 4 with a timeout":  {serve: serveEcho4(echomiddleware.ContextTimeout(time.Hour), echomiddleware.Gzip()), send: post},
	"echo 5":                 {serve: serveEcho5(), send: post},
	"echo 5 with gzip":       {serve: serveEcho5(echo5middleware.Gzip()), send: post},
	"gin swapping c.Writer":  {serve: serveGin(adapter.Wrap, answerAtOnce), send: post},
	"gin keeping c.Writer":   {serve: serveGin(keepWriter, answerAtOnce), send: post},
	"gin swapping, c.Error":  {serve: serveGin(adapter.Wrap, leaveError, answerErrors), send: post},
	"gin keeping, c.Error":   {serve: serveGin(keepWriter, leaveError, answerErrors), send: post},
	"gin swapping a wrapper": {serve: serveGin(adapter.Wrap, answerAtOnce, wrapWriter), send: post},
	"gin keeping a wrapper":  {serve: serveGin(keepWriter, answerAtOnce, wrapWriter), send: post, answersUnseen: true},
}

func post(ctx context.Context, server *httptest.Server, body io.Reader, key string) int {
	req := must(http.NewRequestWithContext(ctx, http.MethodPost, server.URL+"/files", body))
	req.Header.Set("Idempotency-Key", key)
	resp, err := server.Client().Do(req)
	if err != nil {
		return 0
	}
	defer resp.Body.Close()
	if _, err := io.Copy(io.Discard, resp.Body); err != nil {
		return 0
	}
	return resp.StatusCode
}

func plainHandler(do job) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		answer, err := do(r.Context(), r.Body)
		if err != nil {
			w.WriteHeader(http.StatusUnsupportedMediaType)
		} else if answer != "" {
			_, _ = io.WriteString(w, answer)
		}
	})
}

func serveMux(do job, limiters []middleware) http.Handler { return wrapAll(plainHandler(do), limiters) }

func serveChi(do job, limiters []middleware) http.Handler {
	router := chi.NewRouter()
	router.Use(chimiddleware.RequestLogger(&chimiddleware.DefaultLogFormatter{Logger: quietLog}), chimiddleware.Compress(5))
	router.With(limiters...).Method(http.MethodPost, "/files", plainHandler(do))
	return router
}

func serveEcho4(outer ...echo.MiddlewareFunc) func(job, []middleware) http.Handler {
	return func(do job, limiters []middleware) http.Handler {
		e := echo.New()
		e.Logger.SetOutput(io.Discard)
		e.Use(echomiddleware.Recover())
		e.Use(outer...)
		for _, limiter := range limiters {
			e.Use(echo.WrapMiddleware(limiter))
		}
		e.POST("/files", func(c echo.Context) error {
			answer, err := do(c.Request().Context(), c.Request().Body)
			if err != nil {
				return echo.ErrUnsupportedMediaType
			}
			if answer == "" {
				return nil
			}
			return c.String(http.StatusOK, answer)
		})
		return e
	}
}

func serveEcho5(outer ...echo5.MiddlewareFunc) func(job, []middleware) http.Handler {
	return func(do job, limiters []middleware) http.Handler {
		e := echo5.New()
		e.Logger = slog.New(slog.DiscardHandler)
		e.Use(echo5middleware.Recover())
		e.Use(outer...)
		for _, limiter := range limiters {
			e.Use(echo5.WrapMiddleware(limiter))
		}
		e.POST("/files", func(c *echo5.Context) error {
			answer, err := do(c.Request().Context(), c.Request().Body)
			if err != nil {
				return echo5.ErrUnsupportedMediaType
			}
			if answer == "" {
				return nil
			}
			return c.JSON(http.StatusOK, answer)
		})
		return e
	}
}

func serveGin(adapt func(middleware) gin.HandlerFunc, fail func(*gin.Context, error), outer ...gin.HandlerFunc) func(job, []middleware) http.Handler {
	return func(do job, limiters []middleware) http.Handler {
		router := gin.New()
		router.Use(gin.RecoveryWithWriter(io.Discard))
		router.Use(outer...)
		for _, limiter := range limiters {
			router.Use(adapt(limiter))
		}
		router.POST("/files", func(c *gin.Context) {
			answer, err := do(c.Request.Context(), c.Request.Body)
			if err != nil {
				fail(c, err)
			} else if answer != "" {
				c.JSON(http.StatusOK, answer)
			}
		})
		return router
	}
}

// keepWriter is the adapter that many services write for themselves. The
// handler never sees the writer that the middleware passes on.
func keepWriter(m middleware) gin.HandlerFunc {
	return func(c *gin.Context) {
		m(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			c.Request = r
			c.Next()
		})).ServeHTTP(c.Writer, c.Request)
		c.Abort()
	}
}

func answerAtOnce(c *gin.Context, err error) {
	c.JSON(http.StatusUnsupportedMediaType, err.Error())
}

func leaveError(c *gin.Context, err error) { _ = c.Error(err) }

func answerErrors(c *gin.Context) {
	c.Next()
	if len(c.Errors) > 0 {
		c.JSON(http.StatusUnsupportedMediaType, c.Errors.JSON())
	}
}

// wrapWriter hides gin's own writer, as a middleware that logs or compresses
// answers does.
func wrapWriter(c *gin.Context) { c.Writer = struct{ gin.ResponseWriter }{c.Writer} }

package quotaprom

import (
	"fmt"
	"strconv"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/quota/quota"
)

// NewAPI registers a count of the HTTP API's answers with reg, and returns the function
// for Options.Observe of package quotaapi. It also has the requests that never reach
// the client, such as those turned away under overload.
func NewAPI(reg prometheus.Registerer) (observe func(route string, status int), err error) {
	if reg == nil {
		return nil, fmt.Errorf("%w: the registerer is nil", quota.ErrInvalid)
	}
	answers := prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "quota_api_requests_total",
		Help: "Answered requests of the HTTP API, by route and status.",
	}, []string{"route", "status"})
	if err := reg.Register(answers); err != nil {
		return nil, fmt.Errorf("register the API's metrics: %w", err)
	}
	// increase() misses the first step of a series, and each of these can be a lost count.
	for _, route := range []string{"commit", "events", "tusd"} {
		answers.WithLabelValues(route, "503")
	}
	return func(route string, status int) { answers.WithLabelValues(route, strconv.Itoa(status)).Inc() }, nil
}

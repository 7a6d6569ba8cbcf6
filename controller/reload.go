package controller

import (
	"context"
	"errors"

	"spoofgate/internal/api"
)

func (s service) Reload(context.Context) (api.Reloaded, error) {
	return api.Reloaded{}, errors.New("cannot reload the configuration; restart the daemon")
}

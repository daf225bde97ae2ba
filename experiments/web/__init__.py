"""The what-if page that ``fabplan serve`` shows. It needs the extra ``fabplan[web]``."""
